"""Patterns with `*`, `?` and backslash escapes, matched without backtracking."""

import re
from collections.abc import Callable

_TOKEN = re.compile(r"\\.|.", re.DOTALL)


class Pattern:
    """Case matters; callers lower both sides where it should not."""

    def __init__(self, source: str) -> None:
        # The runs between stars. None stands for a question mark.
        runs: list[list[str | None]] = [[]]
        for token in _TOKEN.findall(source):
            if token == "*":
                runs.append([])
            else:
                runs[-1].append(None if token == "?" else token[-1])
        texts = ["".join(filter(None, run)) for run in runs]
        simple = all(None not in run for run in runs)
        self.texts: list[str] | None = texts if simple else None
        self.literal: str | None = texts[0] if simple and len(runs) == 1 else None
        self.prefix = _leading_text(runs[0])
        self.suffix = _leading_text(runs[-1][::-1])[::-1]
        self.matches: Callable[[str], object] = (
            _compile(runs).fullmatch if self.literal is None else self.literal.__eq__
        )


def _leading_text(run: list[str | None]) -> str:
    return "".join(filter(None, run[: run.index(None)] if None in run else run))


def _compile(runs: list[list[str | None]]) -> re.Pattern[str]:
    first, *rest = ("".join(re.escape(c) if c else "." for c in run) for run in runs)
    # The earliest place of an inner run is always good enough, so the search commits to it.
    inner = "".join(f"(?>.*?{run})" for run in rest[:-1] if run)
    return re.compile(first + inner + (f".*{rest[-1]}" if rest else ""), re.DOTALL)
