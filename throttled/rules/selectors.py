"""Selectors make an event's keys. Each throttle `type` is a selector with a name."""

import hashlib
import itertools

from throttled.rules.addresses import DEFAULT_DELIMITER, is_bounce, masked_ip, plain_recipient
from throttled.rules.event import Event, text_of
from throttled.rules.selector_steps import Extractor, Transform, each, extractor, transform
from throttled.rules.selector_syntax import Step, parse_selector

MAX_KEY_LENGTH = 256
MAX_KEYS_PER_EVENT = 1000
TYPES = {
    "user": "user",
    "global": None,
    "domain": "user:domain",
    "ip": "ip",
    "to": "rcpts",
    "to_ip": "rcpts;ip",
    "to_ip_from": "rcpts;ip;from",
    "bounce_to": "rcpts",
    "bounce_to_ip": "rcpts;ip",
}
_TESTS = ("in", "not_in", "equal")


class _Part:
    def __init__(self, steps: list[Step], prefixes: tuple[int, int], delimiter: str) -> None:
        first, *rest = steps
        self.name = first.name
        self.constants = (first.arguments or ["-"]) if first.name == "id" else []
        self.extractor: Extractor | None = None if self.constants else extractor(first)
        self.transforms: list[Transform] = [transform(step) for step in rest]
        if self.extractor and self.extractor.tidy is plain_recipient:
            self.extractor = self.extractor._replace(tidy=lambda to: plain_recipient(to, delimiter))
        if self.extractor and first.name == "password_hash":
            # Keys are listed and logged.
            self.extractor = self.extractor._replace(tidy=lambda text: text and _digest(text)[:16])
        if self.extractor and first.name == "ip" and all(step.name != "ipmask" for step in rest):
            # One IPv6 customer has a whole /64. Tests still see the address itself.
            tests = len(list(itertools.takewhile(lambda step: step.name in _TESTS, rest)))
            if tests:
                self.transforms.insert(tests, each(lambda text: masked_ip(text, *prefixes)))
            else:
                self.extractor = self.extractor._replace(
                    tidy=lambda text: masked_ip(text, *prefixes)
                )

    def read(self, event: Event) -> list[str]:
        texts = self.extractor.read(event) if self.extractor else self.constants
        for step in self.transforms:
            texts = step(texts)
        # Repeats must not use up MAX_KEYS_PER_EVENT.
        return texts if len(texts) < 2 else list(dict.fromkeys(texts))


class Selector:
    """Raises ValueError for a text that is no selector. Without a text, the one key is ""."""

    def __init__(
        self,
        text: str | None,
        prefixes: tuple[int, int] = (32, 64),
        delimiter: str = DEFAULT_DELIMITER,
        bounces_only: bool = False,
    ) -> None:
        self._parts = (
            [] if text is None else [_Part(s, prefixes, delimiter) for s in parse_selector(text)]
        )
        self._bounces_only = bounces_only
        self._arguments = (text, prefixes, delimiter, bounces_only)
        self.fields = {part.extractor.field for part in self._parts if part.extractor}
        if bounces_only:
            self.fields.add("sender")
        only = self._parts[0] if len(self._parts) == 1 and not bounces_only else None
        self._only_field = only.extractor if only and not only.transforms else None

    def __reduce__(self) -> tuple[object, ...]:
        """For the process that reads `limits_from`."""
        return Selector, self._arguments

    @classmethod
    def of_type(
        cls, name: str, prefixes: tuple[int, int] = (32, 64), delimiter: str = DEFAULT_DELIMITER
    ) -> "Selector":
        return cls(TYPES[name], prefixes, delimiter, bounces_only=name.startswith("bounce_"))

    def keys(self, event: Event) -> list[str]:
        """Distinct keys; none if the event lacks a part."""
        if (only := self._only_field) and "recipients" not in event:
            value = event.get(only.field)
            if type(value) is str:
                key = only.tidy(value)
                return [key if len(key) <= MAX_KEY_LENGTH else bounded_key(key)] if key else []
        if not self._parts:
            return [""]
        if self._bounces_only and not _is_bounce(event):
            return []
        combinations = itertools.product(*(part.read(event) for part in self._parts))
        keys = map(_joined, itertools.islice(combinations, MAX_KEYS_PER_EVENT))
        return list(dict.fromkeys(filter(None, keys)))

    def why_none(self, event: Event, purpose: str = "make a key of") -> str:
        if self._bounces_only and not _is_bounce(event):
            return "it is not a bounce"
        empty = next((part for part in self._parts if not part.read(event)), self._parts[0])
        if empty.extractor and not empty.extractor.read(event):
            return f"it has no {empty.extractor.field} to {purpose}"
        return f'the key\'s part "{empty.name}" yields nothing'

    def spellings(self, typed: str) -> list[str]:
        """The keys that an admin may mean by what they typed."""
        spellings = [typed, typed.lower()]
        if len(self._parts) == 1 and (reader := self._parts[0].extractor):
            spellings += (
                self._parts[0].read({reader.field: typed})
                if reader.field == "remote_ip"
                else [reader.tidy(typed) or typed]
            )
        return list(dict.fromkeys(map(bounded_key, spellings)))


def _is_bounce(event: Event) -> bool:
    return "sender" in event and is_bounce(text_of(event["sender"]))


def _joined(parts: tuple[str, ...]) -> str:
    if len(parts) == 1:
        return bounded_key(parts[0])
    return bounded_key(",".join(part.replace("\\", "\\\\").replace(",", "\\,") for part in parts))


def bounded_key(key: str) -> str:
    """A key that is too long ends in a digest of itself, so that it still counts, and apart."""
    if len(key) <= MAX_KEY_LENGTH:
        return key
    return f"{key[: MAX_KEY_LENGTH - 33]}~{_digest(key)[:32]}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
