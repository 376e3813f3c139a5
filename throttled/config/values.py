"""Readers of single values. Each returns the value in the form wanted, or raises ValueError."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from throttled.config.habits import hint_for
from throttled.units import parse_amount, parse_duration

Value = TypeVar("Value")

_MAX_SECONDS = 100 * 365 * 86400
_MAX_AMOUNT = 1e15
_TOML_TYPES = {
    str: "text",
    bool: "a boolean",
    int: "a number",
    float: "a number",
    list: "a list",
    dict: "a table",
}


def of_type(kind: type[Value], value: Any) -> Value:
    if type(value) is not kind:
        found = _TOML_TYPES.get(type(value), type(value).__name__)
        raise ValueError(f"must be {_TOML_TYPES[kind]}, not {found}")
    return value


def text(value: Any) -> str:
    return of_type(str, value)


def boolean(value: Any) -> bool:
    if type(value) is not bool:
        raise ValueError("must be true or false, without quotes")
    return value


def one_of(*choices: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        word = text(value).strip().lower()
        if word not in choices:
            hint = hint_for(word, choices)
            raise ValueError(f'"{value[:60]}" is not one of {", ".join(choices)}{hint}')
        return word

    return read


def number(
    value: Any, low: float, high: float, parse: Callable[[str], float] = parse_amount
) -> float:
    if type(value) is str:
        value = parse(value)
    elif type(value) is not int:
        value = of_type(float, value)
    if not low <= value <= high:
        bound = f"at most {high:g}" if value > high else f"at least {low:g}"
        raise ValueError(f"must be {'above 0' if value <= 0 < low else bound}")
    return float(value)


def duration(value: Any) -> float:
    return number(value, 0.001, _MAX_SECONDS, parse_duration)


def amount(value: Any) -> float:
    return number(value, 1, _MAX_AMOUNT)


def whole_number(low: int, high: float = _MAX_AMOUNT) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        exact = number(value, low, high)
        # "1.5GB" need not come out even.
        has_unit = type(value) is str and value.rstrip()[-1].isalpha()
        if not has_unit and exact != math.floor(exact):
            raise ValueError("must be a whole number")
        return round(exact)

    return read
