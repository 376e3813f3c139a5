"""`make soak`: steady load with reloads and restarts. Memory must stay flat, and counts exact."""

import sys
import time

import click

from bench.load import Load
from bench.servers import Throttled, rule
from tests.servers.process import shared_folder

_FOR_EVER = "3650d"
_EVENTS = "event=postfix_rcpt OR event=imap_command_finished"
_RULES = (
    rule("all", _EVENTS, long=_FOR_EVER, extra='type = "global"')
    + rule("user", _EVENTS, long=_FOR_EVER)
    # Every request makes a new key here, which must be freed again.
    + rule("churn", "event=postfix_message", "1s", "2s", 'selector = "instance"')
)
_RELOAD_SECONDS = 2
_ALLOWED_GROWTH = 1.1


@click.command()
@click.option("--minutes", default=10.0, show_default=True)
@click.option("--restarts", default=3, show_default=True)
def main(minutes: float, restarts: int) -> None:
    """Exits with 1 if a count is off, or memory has grown."""
    life = minutes * 60 / (restarts + 1)
    answered, sound = 0, True
    with shared_folder() as folder, Throttled(folder / "daemon", _RULES) as daemon:
        load = Load(folder)
        for _ in range(restarts + 1):
            runs = [
                load.start(target, 2 * life + 60, connections=32)
                for target in (daemon.policy, daemon.workers)
            ]
            sizes = _reload_for(daemon, life)
            # Stopped under load: a request was either answered and counted, or neither.
            sound &= daemon.stop() == 0
            answered += sum(run.result(may_lose=True).replies for run in runs)
            daemon.start()
            counted = [_total(daemon, name) for name in ("all", "user")]
            # The first third is warm-up: buffers and the churning keys are still filling.
            third = len(sizes) // 3
            middle, late = max(sizes[third : 2 * third]), max(sizes[2 * third :])
            sound &= counted == [answered] * 2 and late <= middle * _ALLOWED_GROWTH
            click.echo(
                f"answered {answered:,}, counted {counted[0]:,} globally and {counted[1]:,} by "
                "user; "
                f"{len(sizes)} reloads; peak memory {middle / 1e6:.0f} MB, then {late / 1e6:.0f} MB"
            )
        sound &= " error: " not in daemon.log
    click.echo("passed" if sound else "FAILED")
    sys.exit(not sound)


def _reload_for(daemon: Throttled, seconds: float) -> list[int]:
    """Returns the daemon's memory after each reload."""
    sizes = []
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(_RELOAD_SECONDS)
        daemon.ctl("reload")
        sizes.append(daemon.resident_bytes())
    return sizes


def _total(daemon: Throttled, throttle: str) -> int:
    rows = daemon.json("list", "--throttle", throttle)
    return sum(row["count"] for row in rows if row["bucket"] == "long")


if __name__ == "__main__":
    main()
