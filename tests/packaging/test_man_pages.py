import os
import re
import subprocess
import sys

import click
import pytest

from tests.servers.process import REPOSITORY, require
from throttled.ctl.cli import main as throttlectl


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("man")
    subprocess.run([sys.executable, REPOSITORY / "packaging/man_pages.py", folder], check=True)

    def render(page):
        command = [require("man", "man-db"), "--warnings", "--local-file", folder / page]
        wide = {"PATH": os.environ["PATH"], "MANWIDTH": "500", "LC_ALL": "C.UTF-8"}
        result = subprocess.run(command, env=wide, capture_output=True, text=True)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    return render


def test_every_command_and_option_is_described(read):
    page, context = read("throttlectl.8"), click.Context(throttlectl)
    for name in throttlectl.list_commands(context):
        section = page.partition(f"\n   {name}\n")[2]
        assert f"throttlectl {name}" in section
        for option in throttlectl.get_command(context, name).params:
            if isinstance(option, click.Option) and not option.hidden:
                assert option.opts[-1] in section
    assert "throttled policyd" in read("throttled.8")


def test_every_setting_of_the_sample_is_described(read):
    sample = (REPOSITORY / "conf/throttled.toml").read_text()
    settings = set(re.findall(r"(?m)(?:^#?|[{,] )(\w+) = ", sample))
    assert set() < settings <= set(re.findall(r"\w+", read("throttled.toml.5")))
