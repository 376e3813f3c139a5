"""What `make run` does: serve the sample rules from a local folder, without root."""

import os
import shlex
import sys
from pathlib import Path

SAMPLE = Path(__file__).resolve().parents[1] / "conf" / "throttled.toml"
APPEND = "event=imap_command_finished cmd_name=APPEND user=ann@example.org"


def main() -> None:
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    config = folder / "throttled.toml"
    if not config.exists():
        # A unix socket, so that a trial never collides with a real daemon's port.
        rules = SAMPLE.read_text().replace('"inet:127.0.0.1:10040"', '"unix:policy"')
        config.write_text(f'base_dir = "."\nstate_dir = "state"\n\n{rules}')
    programs = Path(os.path.relpath(Path(sys.executable).parent))
    print(
        f"Serving {config}; Ctrl-C stops it. In another terminal, in this folder, try:\n\n"
        f'  ctl() {{ {shlex.quote(str(programs / "throttlectl"))} -c {config} "$@"; }}\n'
        f"  ctl send {APPEND}\n"
        f"  ctl explain {APPEND}\n"
        "  ctl list\n"
        "  ctl top\n",
        flush=True,
    )
    os.execv(programs / "throttled", [str(programs / "throttled"), "-c", str(config)])


if __name__ == "__main__":
    main()
