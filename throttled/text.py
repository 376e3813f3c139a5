"""Text from outside: reading the files that people save, and showing what strangers typed."""

import codecs
import difflib
from collections.abc import Iterable
from pathlib import Path

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UnreadableFileError(Exception):
    """The text starts with the file's path, and says what is wrong."""


def read_text(
    path: Path,
    max_bytes: int,
    descriptor: int | None = None,
    errors: str = "strict",
    fallback: str | None = None,
) -> str:
    """Read UTF-8 or UTF-16, with or without a byte-order mark. Every line then ends in LF.

    With the descriptor of an open file, `path` is only its name in messages.
    `fallback` is the encoding of a file that has no mark and is not UTF-8.
    """
    try:
        with (
            path.open("rb") if descriptor is None else open(descriptor, "rb", closefd=False) as file
        ):
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise UnreadableFileError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise UnreadableFileError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    encoding = encoding_of(data)
    if fallback and encoding == "utf-8-sig" and _lacks_utf8(data):
        encoding = fallback
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise UnreadableFileError(
            f"{path}: line {line} is not {name} (byte 0x{error.object[error.start]:02x}); "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise UnreadableFileError(f"{path}: holds NUL bytes, so it is not text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """The first few bytes are enough."""
    for mark, encoding in _MARKED_ENCODINGS:
        if data.startswith(mark):
            return encoding
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8-sig"


def _lacks_utf8(data: bytes) -> bool:
    """A file that mixes two encodings is right in neither."""
    return data.decode("utf-8", "ignore").isascii()


def printable(text: str) -> str:
    """Escape whatever could break a line, or steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def reply_text(text: str, length: int = 400) -> str:
    """One line of printable ASCII that fits an SMTP reply."""
    return printable(text[:length]).encode("ascii", "backslashreplace").decode()[:length].strip()


def did_you_mean(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A phrase to append to an error, or nothing when no known word is near."""
    near = difflib.get_close_matches(word[:100].lower(), list(known), n=1, cutoff=cutoff)
    return f'; did you mean "{near[0]}"?' if near else ""
