"""What `make run` does: serve the sample rules from a local folder, and show a throttle at work."""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

from throttled_client import Client

SAMPLE = Path(__file__).resolve().parents[1] / "conf" / "throttled.toml"
PROGRAMS = Path(os.path.relpath(Path(sys.executable).parent))
RULE = """\
[throttle.demo]
filter = "event=imap_command_finished AND cmd_name=SEARCH"
delay_step = "500ms"
buckets = [{ max_count = 3, expire = "10min", align = "first-use" }]
"""
EVENT = {"event": "imap_command_finished", "cmd_name": "SEARCH", "user": "ann@example.org"}


def write_config(config: Path) -> None:
    config.parent.mkdir(exist_ok=True)
    # A unix socket, so that a trial never collides with a real daemon's port.
    rules = SAMPLE.read_text().replace('"inet:127.0.0.1:10040"', '"unix:policy"')
    config.write_text(f'base_dir = "."\nstate_dir = "state"\n\n{rules}\n{RULE}')


def show_a_throttle(config: Path, ctl: list[str]) -> None:
    subprocess.run([*ctl, "reset", EVENT["user"]], capture_output=True)
    if RULE in config.read_text():
        print(f"\nTo the sample rules, {config} adds this one:\n\n{RULE}")
    print(f"{EVENT['user']} searches her mail six times:\n")
    with Client(config.parent / "throttle", timeout=30) as client:
        for number in range(1, 7):
            delay_ms = client.throttle(dict(EVENT)).delay_ms
            pace = f"slowed down by {delay_ms / 1000} s" if delay_ms else "at once"
            print(f"  SEARCH {number} ... {pace}", flush=True)
    print("\n`throttlectl list` says why:\n", flush=True)
    subprocess.run([*ctl, "list"])


def advise(ctl: list[str]) -> None:
    fields = " ".join(f"{name}={value}" for name, value in EVENT.items())
    print(
        "\nThe daemon runs until Ctrl-C. In another terminal, in this folder, try:\n\n"
        f'  ctl() {{ {shlex.join(ctl)} "$@"; }}\n'
        f"  ctl explain {fields}\n"
        f"  ctl reset {EVENT['user']}\n"
        f"  ctl send {fields}\n"
        "  ctl top\n",
        flush=True,
    )


def main() -> None:
    config = Path(sys.argv[1], "throttled.toml")
    if not config.exists():
        write_config(config)
    ctl = [str(PROGRAMS / "throttlectl"), "-c", str(config)]

    def is_serving() -> bool:
        return subprocess.run([*ctl, "list"], capture_output=True).returncode == 0

    if is_serving():
        sys.exit(f"Another daemon is already serving {config}.")
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    # In a group of its own, so that Ctrl-C does not stop it twice.
    daemon = subprocess.Popen([PROGRAMS / "throttled", "-c", config], process_group=0)
    try:
        while daemon.poll() is None and not is_serving():
            time.sleep(0.1)
        if daemon.poll() is None:
            show_a_throttle(config, ctl)
            advise(ctl)
        daemon.wait()
    except KeyboardInterrupt:
        pass
    finally:
        daemon.terminate()
        daemon.wait()
    sys.exit(daemon.returncode)


if __name__ == "__main__":
    main()
