"""Rows from a map file, or from a CSV as spreadsheets save it."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from throttled.plans.sources import RawRow, ReadError
from throttled.plans.values import UNLIMITED, parse_value, plain_value
from throttled.rules.addresses import Network
from throttled.text import UnreadableFileError, did_you_mean, read_text

MAX_FILE_BYTES = 128 * 1024 * 1024

_MAP = " "
# Of two that fit equally, the earlier wins: "ann;1,5" has a semicolon, and "ann, 5" a comma.
_DELIMITERS = (";", ",", _MAP, "\t")
_SAMPLE_CHARACTERS = 32 * 1024
_MAX_TITLE_ROWS = 20
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"\n])"?[,;\t]*\n', re.IGNORECASE)
_MAP_LINE = re.compile(r'\s*(?:"([^"]*)"|(\S+))\s*(.*)')
_COMMENT = re.compile(r"(?:^|\s)#.*")
_NUMBER_LIKE = re.compile(r"[-+]?[0-9][0-9.,' ]*")
# The headings of the two columns, the most telling first.
_KEY_HEADINGS = (
    *("key", "mailbox", "email", "mail", "address", "username", "login", "user", "account"),
    *("sender", "domain", "ip", "network"),
)
_VALUE_HEADINGS = ("plan", "limit", "value", "rate", "tariff", "tarif", "package", "quota")

Line = tuple[int, list[str]]


def read_file(
    path: Path, plans: Collection[str], wrong: Callable[[int, str], None]
) -> Iterator[RawRow]:
    try:
        text = read_text(path, MAX_FILE_BYTES, fallback="cp1252")
    except UnreadableFileError as error:
        hint = "; export the sheet as CSV" if path.suffix.lower() in (".xlsx", ".ods") else ""
        raise ReadError(str(error).removeprefix(f"{path}: ") + hint) from None
    if not text or text.isspace():
        # As an export that failed leaves it.
        raise ReadError("the file is empty; to have no rows, leave a # comment in it")
    if declared := _DECLARED_DELIMITER.match(text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(_DELIMITERS, key=lambda one: _fit(text[:_SAMPLE_CHARACTERS], one, plans))
    lines = _lines(text, delimiter)
    top = list(itertools.islice(lines, _MAX_TITLE_ROWS))
    first, header = _skip_titles(top, plans)
    key_at, value_at = _named_columns(header) or _filled_columns(top[first:])
    for number, cells in itertools.chain(top[first:], lines):
        if cells == header:
            continue
        if len(cells) <= max(key_at, value_at):
            if len(cells) == 1:
                wrong(number, f'"{cells[0][:60]}" is not a key and a value')
        elif delimiter == "," and _is_split_number(cells, value_at, header):
            value = ",".join(cells[value_at : value_at + 2])
            wrong(
                number, f'"{value[:60]}" may be one number or two cells; write it without a comma'
            )
        else:
            yield number, cells[key_at], cells[value_at]


def _lines(text: str, delimiter: str) -> Iterator[Line]:
    """Without comments and empty rows."""
    if delimiter == _MAP:
        for number, line in enumerate(io.StringIO(text), 1):
            if match := _MAP_LINE.match(_COMMENT.sub("", line) if "#" in line else line):
                key, value = match[1] or match[2] or "", match[3].strip().strip('"')
                yield number, [key, value] if value else [key]
        return
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        # A quote in a comment must not open a cell.
        yield from ("\n" if line.lstrip()[:1] == "#" else line for line in io.StringIO(text))
        # Only an open quote makes the reader look past the last line for a row.
        ended = True

    reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # A cell that starts with # is no comment: it may be a spreadsheet's #N/A.
            cells = [cell.partition(" #")[0].strip() for cell in row]
            if ended:
                raise csv.Error
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise ReadError(f"line {number}: a quote is not closed, or a cell is too long") from None


def _fit(sample: str, delimiter: str, plans: Collection[str]) -> int:
    """How well the lines fall into keys and values."""
    points = 0
    for line in sample.split("\n")[:200]:
        try:
            cells = next(_lines(line, delimiter), (0, []))[1]
        except ReadError:
            continue
        if len(cells) > 1 and any(re.fullmatch(r"[^\s;]*[^\s;,]", cell) for cell in cells[:-1]):
            points += 1 + max(_likeness(cell, plans) for cell in cells[1:])
    return points


def _likeness(cell: str, plans: Collection[str]) -> int:
    """2 for a value, 1 for what was meant as one, and 0 for anything else."""
    value = plain_value(cell)
    try:
        parse_value(value, plans)
    except ValueError:
        return bool(_NUMBER_LIKE.fullmatch(value) or did_you_mean(value, [*plans, UNLIMITED], 0.8))
    return 2


def _is_address(cell: str) -> bool:
    return bool(re.fullmatch(r"\S*[@*]\S*", cell) or Network.parse(cell))


def _skip_titles(top: list[Line], plans: Collection[str]) -> tuple[int, list[str]]:
    """Where the rows start, and the header above them. A wrong first row is not taken for one."""
    for place, (_, cells) in enumerate(top):
        if any(map(_is_address, cells)):
            break
        if _named_columns(cells) and not any(_likeness(cell, plans) for cell in cells):
            return place + 1, cells
    by_address = any(_is_address(cell) for _, cells in top for cell in cells)
    header: list[str] = []
    for place, (_, cells) in enumerate(top):
        if any(map(_is_address, cells)) or any(_likeness(cell, plans) for cell in cells[1:]):
            return place, header
        if sum(map(bool, cells)) > 1:
            if not by_address:
                return place, header
            header = cells
    return 0, []


def _named_columns(header: list[str]) -> tuple[int, int] | None:
    words = [re.findall(r"[a-z]+", cell.lower()) for cell in header]

    def column(headings: tuple[str, ...], taken: int | None) -> int | None:
        places = (at for word in headings for at, cell in enumerate(words) if word in cell)
        return next((at for at in places if at != taken), None)

    value_at = column(_VALUE_HEADINGS, None)
    key_at = column(_KEY_HEADINGS, value_at)
    return None if key_at is None or value_at is None else (key_at, value_at)


def _filled_columns(top: list[Line]) -> tuple[int, int]:
    """A sheet's table need not start in its first column."""
    first = min((next(at for at, cell in enumerate(cells) if cell) for _, cells in top), default=0)
    return first, first + 1


def _is_split_number(cells: list[str], value_at: int, header: list[str]) -> bool:
    """Whether a number such as 1,000 may have been written without quotes."""
    return (
        len(cells) > max(len(header), value_at + 1)
        and cells[value_at].isdecimal()
        and bool(re.match(r"[0-9]{3}\b", cells[value_at + 1]))
    )
