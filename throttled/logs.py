"""The log: one line a record on stderr, as text or JSON, safe to display and bounded in a flood."""

import json
import logging
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

from throttled.text import printable

_BARE_VALUE = re.compile(r'[^\s"=\\]+')
_MAX_LINE = 4000
_FLOOD_SECONDS = 60
_FLOOD_LINES = 30
_FLOOD_LINES_WITH_FIELDS = 600
_SYSLOG_PRIORITY = {logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6, logging.DEBUG: 7}


def log_fields(
    logger: logging.Logger,
    level: int,
    what: str,
    fields: Mapping[str, object],
    always: bool = False,
) -> None:
    """Log `what name=value ...`; in JSON each field is a key. `always` passes the flood guard."""
    logger.log(level, what, extra={"fields": fields, "always": always})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, journal: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()[:_MAX_LINE]
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)[-_MAX_LINE:]
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        if self._as_json:
            line = json.dumps({"time": moment, "level": level, "message": message, **fields})
        else:
            pairs = (f"{name}={_quoted(value)}" for name, value in fields.items())
            line = printable(" ".join([message, *pairs]))
            if not self._journal:
                line = f"{moment} {level}: {line}"
        return f"<{_SYSLOG_PRIORITY.get(record.levelno, 2)}>{line}" if self._journal else line


def _quoted(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text if _BARE_VALUE.fullmatch(text) else json.dumps(text, ensure_ascii=False)


class FloodGuard(logging.Filter):
    """Lets each logging call write so many lines a minute, and then says how many it left out."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._seen: dict[tuple[str, str], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if getattr(record, "always", False) or record.levelno <= logging.DEBUG:
            return True
        allowance = _FLOOD_LINES_WITH_FIELDS if hasattr(record, "fields") else _FLOOD_LINES
        kind = (record.pathname, str(record.msg) if record.name.startswith("throttled") else "")
        now = self._clock()
        since, count = self._seen.get(kind, (now, 0))
        if now - since >= _FLOOD_SECONDS:
            if count > allowance:
                _add_field(record, "similar_lines_left_out", count - allowance)
            since, count = now, 0
        self._seen[kind] = (since, count + 1)
        if count + 1 == allowance:
            _add_field(record, "note", "more lines like this are left out for up to a minute")
        return count < allowance


def _add_field(record: logging.LogRecord, name: str, value: object) -> None:
    record.fields = {**getattr(record, "fields", {}), name: value}


class _BackgroundHandler(logging.Handler):
    """Writes from a thread, and drops lines rather than let a stuck log reader stop the mail."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str] = queue.Queue(10_000)
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        if not self._lines.full():
            self._lines.put(self.format(record))

    def flush(self) -> None:
        deadline = time.monotonic() + 1
        while self._lines.unfinished_tasks and time.monotonic() < deadline:
            time.sleep(0.005)

    def _write(self) -> None:
        while True:
            data = self._lines.get().encode("utf-8", "backslashreplace") + b"\n"
            try:
                while data:
                    data = data[os.write(sys.stderr.fileno(), data) :]
            except OSError:
                pass  # there is nowhere left to say so
            self._lines.task_done()


def _stderr_is_journal() -> bool:
    status = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def set_up_logging(level: str = "info", as_json: bool = False) -> None:
    """May be called again to change the level or the format."""
    root = logging.getLogger()
    handler = next((h for h in root.handlers if isinstance(h, _BackgroundHandler)), None)
    if handler is None:
        handler = _BackgroundHandler()
        handler.addFilter(FloodGuard())
        root.addHandler(handler)
    handler.setFormatter(_Formatter(as_json, _stderr_is_journal()))
    logging.getLogger("throttled").setLevel(level.upper())
