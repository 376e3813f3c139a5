"""The extractors and transforms of selectors. Each yields a list of texts, which may be empty."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

from throttled.rules.addresses import masked_ip, plain_address, plain_recipient, split_address
from throttled.rules.event import Event, recipients_of, texts_of
from throttled.rules.selector_digest import digester
from throttled.rules.selector_regexp import Regexp
from throttled.rules.selector_syntax import Step
from throttled.text import did_you_mean

Transform = Callable[[list[str]], list[str]]


class Extractor(NamedTuple):
    """Reads `field`, and passes each value through `tidy`, which may return "" for nothing."""

    field: str
    tidy: Callable[[str], str]
    first_only: bool = False

    def read(self, event: Event) -> list[str]:
        texts = (
            recipients_of(event) if self.field == "recipient" else texts_of(event.get(self.field))
        )
        return [
            tidied
            for text in texts[: 1 if self.first_only else None]
            if (tidied := self.tidy(text))
        ]


_EXTRACTORS = {
    "user": Extractor("user", str.lower),
    "ip": Extractor("remote_ip", lambda text: masked_ip(text, 32, 128)),
    "from": Extractor("sender", plain_address),
    "to": Extractor("recipient", plain_recipient, first_only=True),
    "rcpts": Extractor("recipient", plain_recipient),
    "helo": Extractor("helo_name", str.lower),
    "sender": Extractor("sender", plain_address),
    "recipient": Extractor("recipient", plain_recipient),
    "recipients": Extractor("recipient", plain_recipient),
    **{
        field: Extractor(field, str.lower)
        for field in (
            "sasl_username",
            "sasl_sender",
            "helo_name",
            "client_name",
            "reverse_client_name",
        )
    },
}


def extractor(step: Step) -> Extractor:
    if step.arguments and not (step.name in ("from", "rcpts") and step.arguments == ["smtp"]):
        raise ValueError(
            f"{step.name}(...) is not supported: a selector sees the envelope and the event's "
            "fields, never the content of a message"
        )
    return _EXTRACTORS.get(step.name) or Extractor(step.name, str)


def each(change: Callable[[str], str]) -> Transform:
    return lambda texts: [changed for text in texts if (changed := change(text))]


def _whole(argument: str, lowest: int = 0, highest: int = 1_000_000) -> int:
    if argument.removeprefix("-").isdecimal() and lowest <= int(argument) <= highest:
        return int(argument)
    raise ValueError(f'"{argument[:40]}" is not a whole number from {lowest} to {highest}')


def _ipmask(ipv4: str, ipv6: str | None = None) -> Transform:
    prefixes = _whole(ipv4, highest=32), _whole(ipv6 or ipv4, highest=128)
    return each(lambda text: masked_ip(text, *prefixes))


def _member_test(wanted: bool) -> Callable[..., Transform]:
    def build(first: str, *others: str) -> Transform:
        members = {masked_ip(text, 32, 128) or text.lower() for text in (first, *others)}
        return lambda texts: [text for text in texts if (text.lower() in members) is wanted]

    return build


def _slice(start: int | None, stop: int | None) -> Transform:
    return lambda texts: texts[start:stop]


def _substring(first: str = "1", last: str = "-1") -> Transform:
    # As in Lua: from 1, both ends included, and negative from the end.
    start, stop = _whole(first, -1_000_000), _whole(last, -1_000_000)
    span = slice(start - 1 if start > 0 else start, stop if stop >= 0 else stop + 1 or None)
    return each(lambda text: text[span])


_TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "lower": lambda: each(str.lower),
    "ipmask": _ipmask,
    "append": lambda *texts: each(lambda text: text + "".join(texts)),
    "prepend": lambda *texts: each(lambda text: "".join(texts) + text),
    "substring": _substring,
    "regexp": lambda pattern: Regexp(pattern).matches,
    "digest": lambda encoding="hex", algorithm="blake2": each(digester(encoding, algorithm)),
    "in": _member_test(True),
    "not_in": _member_test(False),
    "equal": lambda text: _member_test(True)(text),
    "inverse": lambda text="true": lambda texts: [] if texts else [text],
    "id": lambda *names: lambda texts: list(names or ["-"]) if texts else [],
    "take_n": lambda count: _slice(None, _whole(count)),
    "drop_n": lambda count: _slice(_whole(count), None),
    "nth": lambda number: _slice(_whole(number, 1) - 1, _whole(number, 1)),
    "first": lambda: _slice(None, 1),
    "last": lambda: _slice(-1, None),
    "sort": lambda: sorted,
    "uniq": lambda: lambda texts: list(dict.fromkeys(texts)),
    "join": lambda separator="": lambda texts: [separator.join(texts)] if texts else [],
}
_METHODS: dict[str, Callable[..., Transform]] = {
    "addr": lambda: each(str.lower),
    "user": lambda: each(lambda address: split_address(address.lower())[0]),
    "domain": lambda: each(lambda address: split_address(address.lower())[1]),
    "lower": _TRANSFORMS["lower"],
    "to_string": lambda: each(str),
}


def transform(step: Step) -> Transform:
    known = _METHODS if step.is_method else _TRANSFORMS
    if step.name not in known:
        kind = "method" if step.is_method else "transform"
        hint = did_you_mean(step.name, known) or f"; there are {', '.join(known)}"
        raise ValueError(f'unknown {kind} "{step.name}"{hint}')
    build = known[step.name]
    try:
        inspect.signature(build).bind(*step.arguments)
    except TypeError:
        raise ValueError(f"{step.name} cannot take {len(step.arguments)} arguments") from None
    return build(*step.arguments)
