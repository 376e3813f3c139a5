"""The Dovecot on this machine, and whether a plugin file suits it."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

PLUGIN_FILE = "lib95_throttle_plugin.so"
# From 2.4 on, Dovecot's config process learns of a plugin's settings from a module of its own.
SETTINGS_FILE = "settings/libthrottle_settings.so"

_ABI = rb"(\d+\.\d+\.ABIv\d+[^\0\s]*)\0"


@dataclass(frozen=True)
class InstalledDovecot:
    version: str
    abi: str | None
    """None if the programs do not tell."""
    module_dir: Path
    """The built-in default of `mail_plugin_dir`."""

    @property
    def is_2_3(self) -> bool:
        return self.version.startswith("2.3.")

    def accepts(self, abi: str | None) -> bool:
        # As in Dovecot, the release in parentheses does not count.
        return bool(abi and self.abi and abi.partition("(")[0] == self.abi.partition("(")[0])


def find_dovecot() -> InstalledDovecot | None:
    """The Dovecot on this machine, or None. Needs neither its headers nor a readable config."""
    search_path = os.pathsep.join([*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin"])
    dovecot = shutil.which("dovecot", path=search_path)
    doveconf = shutil.which("doveconf", path=search_path)
    if dovecot is None or doveconf is None:
        return None
    version = _output_of(dovecot, "--version").partition(" ")[0]
    module_dir = _output_of(doveconf, "-d", "-h", "mail_plugin_dir")
    if not version or not module_dir:
        return None
    return InstalledDovecot(version, stated_abi(Path(doveconf)), Path(module_dir))


def stated_abi(binary: Path) -> str | None:
    return search_file(binary, _ABI)


def plugin_abi(plugin: Path) -> str | None:
    """The ABI that a plugin file was built for; None if it is missing or is not our plugin."""
    return search_file(plugin, b"throttle plugin for ABI " + _ABI)


def is_placeholder(plugin: Path) -> bool:
    return search_file(plugin, rb"(throttle: this is a placeholder)") is not None


def _output_of(*command: str) -> str:
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return result.stdout.strip()


def search_file(path: Path, pattern: bytes) -> str | None:
    try:
        found = re.search(pattern, path.read_bytes())
    except OSError:
        return None
    return found[1].decode(errors="replace") if found else None
