"""Parses Rspamd's selector syntax: `extractor:method.transform(arguments); another part`."""

import re
from typing import NamedTuple

MAX_LENGTH = 4096
MAX_PARTS = 16
MAX_STEPS = 16
_NAME = re.compile(r"\s*([A-Za-z_][A-Za-z0-9_]*)\s*")
_ARGUMENT = re.compile(
    r"""\s*(?:"((?:[^"\\]|\\.)*+)"|'((?:[^'\\]|\\.)*+)'|([^\s,()"']++))\s*([,)])\s*""", re.DOTALL
)
_NO_ARGUMENTS = re.compile(r"\s*\)\s*")


class Step(NamedTuple):
    name: str
    arguments: list[str]
    is_method: bool


def parse_selector(text: str) -> list[list[Step]]:
    """The steps of each part. Raises a ValueError that names the position of the mistake."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a selector may have at most {MAX_LENGTH} characters")
    parts: list[list[Step]] = []
    position, joint = 0, ";"
    while joint:
        name = _NAME.match(text, position)
        if not name:
            raise ValueError(f"expected a name at column {position + 1}")
        arguments, position = _arguments(text, name.end())
        if name[1] != "regexp":  # a pattern has its own use for backslashes
            arguments = [re.sub(r"""\\(["'\\])""", r"\1", argument) for argument in arguments]
        if joint == ";":
            parts.append([])
        parts[-1].append(Step(name[1], arguments, joint == ":"))
        if len(parts) > MAX_PARTS or len(parts[-1]) > MAX_STEPS:
            raise ValueError(f"a selector may have {MAX_PARTS} parts of {MAX_STEPS} steps at most")
        joint = text[position : position + 1]
        position += 1
        if joint not in ("", ".", ":", ";"):
            raise ValueError(f'expected ".", ":" or ";" at column {position}')
    return parts


def _arguments(text: str, position: int) -> tuple[list[str], int]:
    if not text.startswith("(", position):
        return [], position
    position += 1
    if empty := _NO_ARGUMENTS.match(text, position):
        return [], empty.end()
    arguments = []
    while match := _ARGUMENT.match(text, position):
        arguments.append(next(group for group in match.groups() if group is not None))
        position = match.end()
        if match[4] == ")":
            return arguments, position
    raise ValueError(f'expected an argument and then "," or ")" at column {position + 1}')
