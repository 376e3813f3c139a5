"""The released commit, taken from git, for what must stay compatible with it or be no slower."""

import atexit
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.servers.process import REPOSITORY

RELEASED = "218c829"
_COMMANDS = {"throttled": "throttled.daemon.cli", "throttlectl": "throttled.ctl.cli"}


@functools.cache
def released_tree():
    """Its files, and its two commands in bin/, which run on this environment's libraries."""
    git = ["git", "-C", REPOSITORY, "archive", RELEASED]
    archive = subprocess.run(git, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the released commit {RELEASED}")
    tree = Path(tempfile.mkdtemp(prefix="thr-released-", dir="/tmp"))
    atexit.register(shutil.rmtree, tree, ignore_errors=True)
    tree.chmod(0o755)
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    (tree / "bin").mkdir()
    for name, module in _COMMANDS.items():
        script = tree / "bin" / name
        script.write_text(
            f"#!{sys.executable}\nimport sys\nsys.path[:0] = {[str(tree), str(tree / 'client')]}\n"
            f"from {module} import main\nmain()\n"
        )
        script.chmod(0o755)
    return tree


def released_bin():
    return released_tree() / "bin"
