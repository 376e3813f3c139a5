"""The real `throttled` and `throttlectl` commands."""

import json
import subprocess
import sys
from pathlib import Path

from tests.servers.process import accepts, stop, wait_until

BIN = Path(sys.executable).parent


def throttlectl(*arguments, programs=BIN, **options):
    command = [programs / "throttlectl", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


class Daemon:
    """A daemon with its sockets in `folder`/run and its counters in `folder`/state."""

    def __init__(self, folder, config, programs=BIN):
        self.programs = programs
        self.folder = folder
        self.config_path = folder / "throttled.toml"
        self.log_path = folder / "throttled.log"
        self.base_dir = folder / "run"
        self.state_dir = folder / "state"
        self.socket = self.base_dir / "throttle"
        self.admin_socket = self.base_dir / "admin"
        self.process = None
        folder.mkdir(exist_ok=True)
        self.configure(config)

    def configure(self, config):
        folders = f'base_dir = "{self.base_dir}"\nstate_dir = "{self.state_dir}"\n'
        self.config_path.write_text(folders + config)

    def start(self, **options):
        with self.log_path.open("a") as log:
            command = [self.programs / "throttled", "-c", self.config_path]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **options)
        # The admin socket is the last to open.
        wait_until(lambda: accepts(self.admin_socket) or self.process.poll() is not None, "start")
        assert self.process.poll() is None, self.log
        return self

    def stop(self):
        return stop(self.process) if self.process else None

    def kill(self):
        self.process.kill()
        self.process.wait()

    def reload(self, config):
        self.configure(config)
        self.ctl("reload")

    @property
    def log(self):
        return self.log_path.read_text()

    def ctl(self, *arguments, check=True):
        result = throttlectl("-s", self.admin_socket, *arguments, programs=self.programs)
        assert not check or result.returncode == 0, result.stderr
        return result

    def json(self, *arguments):
        return json.loads(self.ctl(*arguments, "--json").stdout)

    def send(self, **fields):
        return self.json("send", *(f"{name}={value}" for name, value in fields.items()))

    def counts(self):
        """The live counts, by (throttle, key, bucket)."""
        rows = self.json("list")
        return {(row["throttle"], row["key"], row["bucket"]): row["count"] for row in rows}
