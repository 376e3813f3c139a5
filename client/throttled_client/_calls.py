"""The two things that a worker asks of the daemon. No I/O."""

import abc
from collections.abc import MutableMapping
from typing import Any, ClassVar, Literal

from throttled_client._decision import Decision
from throttled_client._fields import Event
from throttled_client._protocol import Answer
from throttled_client._rules import Rules

Verdict = Literal["ham", "spam"]


class Call(abc.ABC):
    kind: ClassVar[str]
    answer: Answer = None

    @abc.abstractmethod
    def members(self, rules: Rules) -> list[Any] | None:
        """What follows the id in the request, or None if `rules` make it needless."""


class Report(Call):
    kind = "report"

    def __init__(self, event: Event, can_refuse: bool, after: Decision | None = None) -> None:
        """`after` is the decision on an earlier report of the same message."""
        self._event = dict(event)
        self._can_refuse = bool(can_refuse)
        self._options = [{"without": after._charged}] if after and after._charged else []

    def members(self, rules: Rules) -> list[Any] | None:
        fields = rules.report_fields(self._event)
        return None if fields is None else [fields, self._can_refuse, *self._options]

    @property
    def decision(self) -> Decision:
        return self.answer if isinstance(self.answer, Decision) else Decision()


class Feedback(Call):
    kind = "feedback"

    def __init__(self, verdict: Verdict, event: Event) -> None:
        if verdict not in ("ham", "spam"):
            raise ValueError(f'the verdict must be "ham" or "spam", not {verdict!r}')
        self._verdict = verdict
        self._event = dict(event)

    def members(self, rules: Rules) -> list[Any]:
        return [self._verdict, rules.feedback_fields(self._event)]

    @property
    def keys_changed(self) -> int | None:
        return self.answer if isinstance(self.answer, int) else None


def record_delay(event: Event, decision: Decision) -> None:
    if not isinstance(event, MutableMapping):
        return
    if decision.delay_ms:
        event["throttled"] = decision.delay_ms
    else:
        event.pop("throttled", None)  # The worker may use one dict for many events.
