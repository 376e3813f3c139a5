"""Custom limits: loading an admin's Python function, and keeping its faults away from the mail."""

import importlib
import logging
import runpy
import signal
import threading
import time
from collections.abc import Callable, Mapping
from types import FrameType
from typing import Any

import trio

from throttled.config.table import Table
from throttled.config.values import text
from throttled.rules.event import Event
from throttled.rules.limits import Limits
from throttled.rules.selectors import bounded_key

log = logging.getLogger(__name__)

TIME_LIMIT = 0.1
PAUSE_AFTER_TIMEOUT = 10
_REMEMBERED_LIMITS = 1000

Function = Callable[[Event], Any]


class _TooSlow(BaseException):
    """Not an Exception, so that the function's own `except Exception` does not swallow it."""


def load_function(table: Table, value: Any) -> Function:
    source, _, name = text(value).strip().rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError('must read "FILE.py:function" or "package.module:function"')

    def run_source() -> dict[str, Any]:
        try:
            if source.endswith(".py"):
                return runpy.run_path(str(table.path("function", source)))
            return vars(importlib.import_module(source))
        except BaseException as error:
            raise ValueError(f"cannot load {source}: {type(error).__name__}: {error}") from None

    # A reload reads the config in a thread, but what the source opens is used in the main one.
    names = run_source() if _in_main_thread() else trio.from_thread.run_sync(run_source)
    function: Function | None = names.get(name)
    if not callable(function):
        raise ValueError(f"{source} has no function {name}")
    return function


class CustomFunction:
    def __init__(
        self,
        throttle: str,
        function: Function,
        fields: frozenset[str],
        limits_from: Callable[[Mapping[str, Any]], Limits],
    ) -> None:
        self.fields = fields
        self._throttle = throttle
        self._function = function
        self._limits_from = limits_from
        self._parsed: dict[str, Limits] = {}
        self._paused_until = 0.0

    def __call__(self, event: Event) -> tuple[str, Limits] | None:
        if time.monotonic() < self._paused_until:
            return None
        # A copy, so that the function cannot change what other throttles see.
        copy = {name: [*value] if type(value) is list else value for name, value in event.items()}
        try:
            answer = _call_in_time(self._function, copy)
            return None if answer is None else self._understand(answer)
        except _TooSlow:
            self._paused_until = time.monotonic() + PAUSE_AFTER_TIMEOUT
            log.error(
                "throttle %s: its function ran for over %g s, and is skipped for %d s",
                *(self._throttle, TIME_LIMIT, PAUSE_AFTER_TIMEOUT),
            )
        except BaseException:
            log.exception("throttle %s: its function failed, so the mail passes", self._throttle)
        return None

    def _understand(self, answer: Any) -> tuple[str, Limits] | None:
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise ValueError("it must return a key and a limit, or None")
        key, limit = answer
        if key in (None, "") or limit is None:
            return None
        key = bounded_key(str(key).encode("utf-8", "backslashreplace").decode())
        limits = self._parsed.get(repr(limit))
        if limits is None:
            members = limit if isinstance(limit, list | tuple) else [limit]
            buckets = [{"rate": member} if type(member) is str else member for member in members]
            if len(self._parsed) >= _REMEMBERED_LIMITS:
                self._parsed.clear()
            limits = self._parsed[repr(limit)] = self._limits_from({"buckets": buckets})
        return key, limits


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _interrupt(_number: int, frame: FrameType | None) -> None:
    # Raised here instead of in the function, it could skip the stopping of the timer.
    if frame and frame.f_code is not _call_in_time.__code__:
        raise _TooSlow


def _call_in_time(function: Function, event: Event) -> Any:
    handler = signal.signal(signal.SIGALRM, _interrupt)
    started = time.monotonic()
    # It rings again and again, for a function that catches everything.
    timer = signal.setitimer(signal.ITIMER_REAL, TIME_LIMIT, TIME_LIMIT / 10)
    try:
        answer = function(event)
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)
    if time.monotonic() - started >= TIME_LIMIT:
        raise _TooSlow
    return answer
