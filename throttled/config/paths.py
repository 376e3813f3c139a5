"""Where the sockets are. throttlectl needs this much even from a config that has mistakes."""

import contextlib
import re
from pathlib import Path

from throttled.config.files import MAX_FILE_BYTES, read_tree
from throttled.config.table import Report, Table
from throttled.config.values import text
from throttled.sockets import UnixAddress
from throttled.text import UnreadableFileError, read_text

DEFAULT_CONFIG = Path("/etc/throttled/throttled.toml")
DEFAULT_BASE_DIR = Path("/run/throttled")


def base_dir(root: Table) -> Path:
    return root.get("base_dir", lambda value: root.path("base_dir", value), DEFAULT_BASE_DIR)


def socket_setting(
    root: Table, key: str, default: str, mode: int, group: str | None = None
) -> UnixAddress:
    try:
        return UnixAddress(base_dir(root) / (root.get(key, text, default) or default), mode, group)
    except ValueError as error:
        root.problem(key, str(error))
        return UnixAddress(DEFAULT_BASE_DIR / default)


def admin_socket(root: Table) -> UnixAddress:
    return socket_setting(root, "admin_socket_path", "admin", 0o600)


def find_admin_socket(config_file: Path) -> Path:
    """Raises ConfigError only if not even the settings before the first table can be read."""
    report = Report(config_file)
    root = read_tree(config_file, report)
    if not root.values and report.problems:
        with contextlib.suppress(UnreadableFileError):
            top = re.split(r"^\s*\[", read_text(config_file, MAX_FILE_BYTES), flags=re.MULTILINE)[0]
            root = read_tree(config_file, report := Report(config_file), top)
        if not root.values:
            report.raise_problems()
    return admin_socket(root).path
