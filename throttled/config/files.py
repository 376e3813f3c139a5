"""Turns the main file and its includes into one tree of tables."""

import glob
from itertools import chain
from pathlib import Path
from typing import Any

import tomli

from throttled.config.table import Place, Report, Table
from throttled.text import UnreadableFileError, read_text

MAX_FILE_BYTES = 4 * 1024 * 1024
MAX_FILES = 1000
_MAX_TABLE_DEPTH = 8


def read_tree(path: Path, report: Report, text: str | None = None) -> Table:
    """`text` stands in for the content of `path`."""
    root = Table(_parse(path, report, text), report)
    tree = dict(root.values)
    matches = root.each("include", lambda pattern: _matches(root, pattern))
    included = [file for file in dict.fromkeys(chain(*matches)) if file != path.absolute()]
    if len(included) > MAX_FILES:
        root.problem("include", f"names more than {MAX_FILES} files")
        included = []
    for file in included:
        values = _parse(file, report)
        if values.pop("include", None) is not None:
            report.add(("include",), "only the main file may include others", file=file)
        _merge(tree, values, (), file, report)
    return Table(tree, report)


def _matches(root: Table, pattern: str) -> list[Path]:
    if not glob.has_magic(pattern):
        return [root.path("include", pattern)]
    folder = root.path("include", ".")
    fixed_part = next(p for p in (folder / pattern).parents if not glob.has_magic(str(p)))
    try:
        # glob passes over a folder that it may not read, and its rules would vanish unnoticed.
        next(fixed_part.iterdir(), None)
    except FileNotFoundError:
        root.warn("include", f"there is no folder {fixed_part}")
    except OSError as error:
        raise ValueError(f"{fixed_part}: {error.strerror}") from None
    return [folder / name for name in sorted(glob.glob(pattern, root_dir=folder))]


def _parse(path: Path, report: Report, text: str | None = None) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_FILE_BYTES) if text is None else text
        return tomli.loads(text, parse_float=report.read_float)
    except UnreadableFileError as error:
        report.problems.append(str(error))
    except tomli.TOMLDecodeError as error:
        line = error.doc.split("\n")[error.lineno - 1]
        hint = ""
        if any(mark in line for mark in "\u201c\u201d\u2018\u2019\u00a0"):
            hint = "; the line has curly quotes or a no-break space"
        elif error.msg.startswith(("Invalid value", "Expected newline")):
            hint = '; text and values with a unit need quotes, as in "1min"'
        report.add((), f"not valid TOML: {error}{hint}", file=path)
    except (RecursionError, ValueError):
        report.add((), "not valid TOML: nested too deeply, or a number is too long", file=path)
    return {}


def _merge(
    tree: dict[str, Any], values: dict[str, Any], place: Place, file: Path, report: Report
) -> None:
    for key, value in values.items():
        here = (*place, key)
        if key not in tree:
            tree[key] = value
            report.files[here] = file
        elif type(tree[key]) is type(value) is dict and len(here) < _MAX_TABLE_DEPTH:
            _merge(tree[key], value, here, file, report)
        else:
            report.add(here, f"is already set in {report.file_of(here)}", file=file)
