"""One replay from start to end, and its report."""

import contextlib
import logging
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from throttled.engine.engine import Engine
from throttled.replay.files import LogError
from throttled.replay.player import Player
from throttled.replay.reading import Logs, Progress
from throttled.replay.scope import doubts, own_refusals, why_not_judged
from throttled.replay.spool import Spool
from throttled.replay.tally import Tally, Timeline
from throttled.rules.known_events import SENDMAIL_MESSAGE
from throttled.rules.limits import Action
from throttled.rules.ruleset import Ruleset

_MAX_ERRORS = 10


class Replayed(NamedTuple):
    report: dict[str, Any]  # as `replay --json` prints it
    engine: Engine  # as it stands after the last message


def replay_logs(
    ruleset: Ruleset, max_keys: int, paths: Sequence[str], progress: Progress
) -> Replayed:
    """Raises LogError."""
    reasons = {name: why_not_judged(throttle) for name, throttle in ruleset.throttles.items()}
    judged = dict.fromkeys(name for name, reason in reasons.items() if reason is None)
    try:
        with contextlib.closing(Spool()) as spool, _errors_in_place_of_log() as errors:
            logs = Logs(spool, own_refusals(ruleset), progress)
            logs.read(paths)
            first_at, last_at = logs.joined.first_at, logs.joined.last_at
            tally = Tally(Timeline(first_at or 0, last_at or 0))
            player = Player(ruleset, judged, max_keys, tally, first_at or 0)
            player.play(logs.arrivals())
    except sqlite3.OperationalError as error:
        raise LogError(f"cannot sort in a temporary file: {error}; set TMPDIR") from None
    limited, weighed = tally.limited(), player.engine.statistics.weighed
    report = {
        "limited": limited,
        "first_at": first_at and int(first_at),
        "last_at": last_at and int(last_at),
        "lines": logs.lines,
        "lines_not_understood": logs.not_understood,
        "messages": sum(tally.messages),
        "recipients": tally.recipients,
        "outcomes": {action.value: tally.outcomes[action] for action in Action},
        "throttles": [
            {
                "throttle": name,
                "shadow": ruleset.throttles[name].limits.shadow,
                "counted": weighed[name],
                "over": tally.over[name],
            }
            for name in judged
        ],
        "not_judged": [{"throttle": n, "reason": why} for n, why in reasons.items() if why],
        "chart": {
            "start": tally.timeline.start,
            "step": tally.timeline.step,
            "messages": tally.messages,
        },
        "notes": [
            *_notes(logs, tally, ruleset),
            *(f"{n}: {doubt}." for n in judged for doubt in doubts(ruleset.throttles[n])),
            *errors,
        ],
    }
    return Replayed(report, player.engine)


def _notes(logs: Logs, tally: Tally, ruleset: Ruleset) -> Iterator[str]:
    yield from logs.notes
    if logs.not_understood:
        yield f"The first line that was not understood: {(logs.first_not_understood or '')[:200]}"
    if logs.joined.refusals:
        yield (
            f"Refusals by throttled in the log: {logs.joined.refusals:,}. "
            "What they stopped is not counted, so the demand was higher."
        )
    if logs.joined.copies:
        yield f"Copies from a content filter or a relay, not counted: {logs.joined.copies:,}."
    if tally.incomplete:
        yield (
            f"Messages whose recipients the log does not all name: {tally.incomplete:,}. "
            "They were given up, held or not yet delivered, and may count too little."
        )
    if tally.from_sendmail and not ruleset.routes(SENDMAIL_MESSAGE):
        yield (
            f"Messages from sendmail: {tally.from_sendmail:,}. "
            f"No throttle counts them; that takes event={SENDMAIL_MESSAGE}."
        )


class _Errors(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        cause = f" ({record.exc_info[1]!r})" if record.exc_info else ""
        text = f"{record.getMessage()}{cause}"[:300]
        if len(self.texts) < _MAX_ERRORS and text not in self.texts:
            self.texts.append(text)


@contextlib.contextmanager
def _errors_in_place_of_log() -> Iterator[list[str]]:
    """The engine's alerts are of the past, but a function that fails changes the result."""
    logger, errors = logging.getLogger("throttled"), _Errors()
    before = logger.level, logger.propagate
    logger.addHandler(errors)
    logger.setLevel(logging.ERROR)
    logger.propagate = False
    try:
        yield errors.texts
    finally:
        logger.removeHandler(errors)
        logger.setLevel(before[0])
        logger.propagate = before[1]
