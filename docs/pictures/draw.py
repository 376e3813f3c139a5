"""Draws the pictures of docs/buckets.md from what the real engine decides. Run it to renew them."""

import logging
from collections.abc import Iterable
from datetime import UTC, datetime
from html import escape
from pathlib import Path

import trio

from throttled.config.loader import parse_config
from throttled.engine.engine import Engine
from throttled.engine.listing import fullest_rows
from throttled.engine.request import REFUSE, Outcome, Request
from throttled.rules.limits import Action
from throttled.stores.memory import MemoryStore

HOUR, DAY = 3600, 86400
MONDAY = datetime(2027, 1, 4, tzinfo=UTC).timestamp()
WIDTH, LEFT, RIGHT = 720, 50, 700
BLUE, ORANGE, GREY, PALE = "#0b62a4", "#c2510a", "#57606a", "#d0d7de"

KINDS = {
    "Clock window": 'max_count = 20, expire = "1d"',
    "Calendar window, in New York": 'max_count = 20, expire = "1d", align = "calendar"',
    "First-use window": 'max_count = 20, expire = "1d", align = "first-use"',
    "Rolling window": 'max_count = 20, expire = "1d", align = "rolling"',
    "Token bucket": 'rate = "20 / 1d"',
}
DELAYS = {
    "the default: 1 s a step": ("", BLUE),
    'delay_step = "500ms", max_delay = "20s"': ('delay_step = "500ms"\nmax_delay = "20s"', ORANGE),
}


class Trial:
    """One user under one throttle, on a clock that the caller moves."""

    def __init__(self, settings: str) -> None:
        self.now = MONDAY
        text = f'timezone = "America/New_York"\n[throttle.t]\nfilter = "event=e"\n{settings}'
        ruleset = parse_config(text, Path("picture.toml")).ruleset
        self._engine = Engine(ruleset, MemoryStore(lambda: self.now), lambda: self.now)

    async def send(self) -> Outcome:
        return (await self._engine.answer([Request({"event": "e", "user": "ann"}, REFUSE)]))[0]

    async def count(self) -> float:
        rows = await fullest_rows(self._engine, self._engine.ruleset.throttles.values(), 1)
        return rows[0].used if rows else 0


def text(x: float, y: float, words: object, anchor: str = "start", colour: str = GREY) -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{colour}">{escape(str(words), quote=False)}</text>'


def path(data: str, colour: str, width: float = 1) -> str:
    return f'<path d="{data}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def curve(points: Iterable[tuple[float, float]], colour: str) -> str:
    return path("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points), colour, 2)


def picture(title: str, height: int, shapes: list[str]) -> str:
    size = f'width="{WIDTH}" height="{height}"'
    start = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    background = f'<rect {size} fill="white"/>'
    return "\n".join([start, f"<title>{title}</title>", background, *shapes, "</svg>\n"])


async def delay_formula() -> str:
    def x(event: int) -> float:
        return LEFT + event * (RIGHT - LEFT) / 140

    def y(seconds: float) -> float:
        return 220 - 3 * seconds

    shapes = [
        text(LEFT, 20, "The delay of each event, with a limit of 60 a minute", colour="black")
    ]
    for seconds in range(0, 61, 20):
        shapes += (
            path(f"M{LEFT},{y(seconds)}H{RIGHT}", PALE),
            text(44, y(seconds) + 4, f"{seconds} s", "end"),
        )
    shapes += (text(x(event), 238, event, "middle") for event in range(0, 141, 20))
    shapes.append(text(x(70), 258, "events so far in this minute", "middle"))
    for row, (label, (settings, colour)) in enumerate(DELAYS.items()):
        trial = Trial(f'buckets = [{{ max_count = 60, expire = "1min" }}]\n{settings}')
        delays = [(await trial.send()).delay_ms / 1000 for _ in range(140)]
        shapes.append(curve(((x(n), y(delay)) for n, delay in enumerate(delays, 1)), colour))
        shapes.append(text(LEFT + 8, 62 + 20 * row, label, colour=colour))
    return picture("The delay grows with each event past the limit", 270, shapes)


async def kinds_of_bucket() -> str:
    def x(seconds: float) -> float:
        return LEFT + seconds * (RIGHT - LEFT) / (3 * DAY)

    shapes = [
        text(
            LEFT, 20, "20 a day. From Monday 14:00, a user tries every 30 minutes.", colour="black"
        ),
        text(RIGHT - 55, 20, "passed", "end", BLUE),
        text(RIGHT, 20, "refused", "end", ORANGE),
    ]
    for row, (name, bucket) in enumerate(KINDS.items()):
        zero = 100 + 95 * row
        trial = Trial(f'action = "defer"\nbuckets = [{{ {bucket} }}]')
        counts, marks = [(x(0), float(zero))], {BLUE: "", ORANGE: ""}
        for seconds in range(14 * HOUR, 3 * DAY, HOUR // 2):
            trial.now = MONDAY + seconds
            counts.append((x(seconds), zero - 2 * await trial.count()))
            passed = (await trial.send()).action is Action.ALLOW
            counts.append((x(seconds), zero - 2 * await trial.count()))
            marks[BLUE if passed else ORANGE] += (
                f"M{x(seconds):.1f},{zero + 6}v{12 if passed else 3}"
            )
        shapes += [
            text(LEFT, zero - 50, name, colour="black"),
            text(RIGHT, zero - 50, f"{{ {bucket} }}", "end"),
            *(text(44, zero - 2 * count + 4, count, "end") for count in (0, 20)),
            path(f"M{LEFT},{zero}H{RIGHT}M{LEFT},{zero - 40}H{RIGHT}", PALE),
            path("".join(f"M{x(day * DAY):.0f},{zero}v-40" for day in range(4)), PALE),
            curve(counts, GREY),
            *(path(data, colour, 2) for colour, data in marks.items()),
        ]
    for day, name in enumerate(("Monday", "Tuesday", "Wednesday")):
        shapes.append(text(x((day + 0.5) * DAY), 520, f"{name}, UTC", "middle"))
    return picture("Five kinds of bucket under the same traffic", 532, shapes)


async def pictures() -> dict[str, str]:
    return {"delay.svg": await delay_formula(), "buckets.svg": await kinds_of_bucket()}


if __name__ == "__main__":
    logging.disable()
    for file, content in trio.run(pictures).items():
        Path(__file__).with_name(file).write_text(content)
