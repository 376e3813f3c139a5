"""The ways to install that the README gives, each into a clean venv outside the checkout."""

import itertools
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.servers.dovecot import require_dovecot
from tests.servers.process import REPOSITORY, accepts, require, stop, wait_until

CLEAN = {
    name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))
}


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, env=CLEAN, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def checkout(folder):
    """A git repository of what a package is built from, uncommitted changes included."""
    git = require("git", "git")
    copy = folder / "checkout"
    for name in ("throttled", "client", "conf", "contrib", "docs"):
        shutil.copytree(REPOSITORY / name, copy / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(REPOSITORY / name, copy)
    run(git, "init", cwd=copy)
    run(git, "add", ".", cwd=copy)
    run(
        git,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "-m",
        "test",
        cwd=copy,
    )
    return copy


@pytest.mark.timeout(900)
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_package_runs_the_daemon_and_builds_the_plugin(folder, checkout, way):
    require_dovecot("2.3")
    programs = folder / "venv/bin"
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    source = f"git+file://{checkout}"
    if way == "wheel":
        run(programs / "pip", "wheel", "--no-deps", checkout, cwd=folder)
        (source,) = folder.glob("mail_throttled-*.whl")
    run(programs / "pip", "install", "--no-compile", source, cwd=folder)
    shutil.rmtree(checkout)

    shipped = folder / "venv/share/mail-throttled"
    assert str(shipped) in run(programs / "throttlectl", "--help", cwd=folder)
    for name in ("conf", "contrib", "docs"):
        run("diff", "-r", "-x", "__pycache__", REPOSITORY / name, shipped / name, cwd=folder)

    sample = (shipped / "conf/throttled.toml").read_text()
    sample = sample.replace("inet:127.0.0.1:10040", "unix:policy")
    (folder / "a.toml").write_text('base_dir = "run"\nstate_dir = "state"\n' + sample)
    daemon = subprocess.Popen([programs / "throttled", "-c", "a.toml"], cwd=folder, env=CLEAN)
    try:
        wait_until(lambda: accepts(folder / "run/admin"), "the daemon")
        worker = (
            "from throttled_client import Client; Client('run/throttle', timeout=30)"
            ".report({'event': 'imap_command_finished', 'cmd_name': 'APPEND', 'user': 'ann'})"
        )
        run(programs / "python", "-c", worker, cwd=folder)
        rows = json.loads(
            run(programs / "throttlectl", "-c", "a.toml", "list", "--json", cwd=folder)
        )
        assert {(row["throttle"], row["key"]) for row in rows} == {("imap_append_user", "ann")}
    finally:
        assert stop(daemon) == 0
    run(programs / "throttlectl", "dovecot-plugin", "--output", "modules", cwd=folder)
    assert [path.read_bytes()[:4] for path in (folder / "modules").glob("*throttle_plugin.so")] == [
        b"\x7fELF"
    ]
    scripts = {path.name for path in (REPOSITORY / "throttled").rglob("*.lua")}
    assert {path.name for path in (folder / "venv").rglob("*.lua")} >= scripts


@pytest.mark.timeout(900)
def test_make_run_installs_little_and_shows_a_throttle(checkout):
    shutil.copy(REPOSITORY / "Makefile", checkout)
    command = [require("make", "make"), "run", f"PYTHON={sys.executable}"]
    environment = {name: value for name, value in CLEAN.items() if not name.startswith("MAKE")}
    for _ in range(2):
        with subprocess.Popen(
            command, cwd=checkout, env=environment, stdout=subprocess.PIPE, text=True
        ) as make:
            try:
                shown = "".join(
                    itertools.takewhile(lambda line: "ctl top" not in line, make.stdout)
                )
                shown, _, advice = shown.partition("try:")
                tried = run("sh", "-ec", advice, cwd=checkout)
            finally:
                stop(make)
        delays = ["at once"] * 3 + [f"slowed down by {seconds} s" for seconds in (0.5, 1.0, 1.5)]
        assert re.findall(r"SEARCH \d \.\.\. (.*)", shown) == delays
        assert re.search(r"demo .* 6 +3 .*ann@example.org", shown)
        assert "allow\nmatched: demo\n" in tried
        assert not accepts(checkout / ".run/admin")
    assert not (checkout / ".venv/bin/pytest").exists()
