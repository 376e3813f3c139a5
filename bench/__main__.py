"""`make bench`."""

import sys

import click
import pytest

from bench.load import Load
from bench.scenarios import SCENARIOS, Plan
from tests.servers.process import shared_folder
from throttled.service import raise_descriptor_limit


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option("--seconds", default=1.0, show_default=True, help="The length of one measurement.")
@click.option(
    "--rounds", default=15, show_default=True, help="Each figure is the median of so many."
)
def main(names: tuple[str, ...], seconds: float, rounds: int) -> None:
    """Measure throttled beside its peers. Exits with 1 if a target is missed or not measured."""
    raise_descriptor_limit()
    all_met = True
    for name in names or SCENARIOS:
        with shared_folder() as folder:
            try:
                for line in SCENARIOS[name](Plan(folder, Load(folder), seconds, rounds)):
                    verdict = f"  ({line.target}: {'met' if line.met else 'MISSED'})" * bool(
                        line.target
                    )
                    click.echo(f"{line.measure:48} {line.value}{verdict}")
                    all_met &= line.met
            except pytest.skip.Exception as missing:
                click.echo(f"{name}: not measured, {missing}")
                all_met = False
    sys.exit(not all_met)


main()
