"""An admin's changes to a key. Each is stored before it returns, and leaves an audit line.

They raise ValueError for a bad request, and StoreError when a change holds but is not saved yet.
"""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any

from throttled.engine.audit import audit
from throttled.engine.engine import Engine
from throttled.engine.interventions import (
    MAX_INTERVENTIONS,
    Intervention,
    Kind,
    names_many,
    plain_key,
)
from throttled.rules.throttle import Throttle
from throttled.stores.base import Note, StoreError
from throttled.text import did_you_mean

Step = Callable[[], Awaitable[object]]


def chosen_throttles(engine: Engine, name: str | None) -> list[Throttle]:
    throttles = engine.ruleset.throttles
    if name is None:
        return list(throttles.values())
    if name not in throttles:
        raise ValueError(f'there is no throttle "{name}"{did_you_mean(name, throttles)}')
    return [throttles[name]]


async def reset(engine: Engine, key: str, throttle: str | None, by: str) -> list[str]:
    """Returns the names of the throttles that had a count."""
    throttles = chosen_throttles(engine, throttle)
    audit("reset", key, by, throttle)
    found = []

    async def forget(chosen: Throttle, spelling: str) -> None:
        engine.alerts.forget(chosen.name, spelling)
        if await engine.store.reset(chosen.limits, spelling):
            found.append(chosen.name)

    await _each(
        partial(forget, t, spelling) for t in throttles for spelling in t.selector.spellings(key)
    )
    return list(dict.fromkeys(found))


async def intervene(
    engine: Engine,
    kind: Kind,
    key: str,
    throttle: str | None,
    seconds: float | None,
    settings: dict[str, Any],
    by: str,
) -> Intervention:
    chosen = chosen_throttles(engine, throttle)
    if not key and throttle is None:
        raise ValueError("the key is empty; for a global throttle, name the throttle too")
    if kind == "override":
        chosen[0].limits_from(settings, key)
    elif "*" in key:
        raise ValueError(f"{kind} takes one key or a network, not a pattern")
    if throttle and not names_many(key):
        key = chosen[0].selector.spellings(key)[-1]
    now = engine.clock()
    entry = Intervention(
        kind, plain_key(key), throttle, seconds and now + seconds, now, by, settings
    )
    is_new = entry.name not in engine.interventions.by_name
    if is_new and len(engine.interventions.current()) >= MAX_INTERVENTIONS:
        raise ValueError(
            f"there may be {MAX_INTERVENTIONS} blocks, exemptions and overrides at most"
        )
    audit(kind, entry.key, by, throttle, entry.until, settings)
    notes: dict[str, Note | None] = {entry.name: entry.as_note()}
    if kind == "exempt":
        # It also ends the blocks that the throttles which it covers have put on the key.
        for other in _entries_of(engine, key):
            if other.kind == "block" and throttle in (None, other.tripped):
                notes.setdefault(other.name, None)
    await _each(partial(engine.store.put_note, name, note) for name, note in notes.items())
    return entry


async def lift(engine: Engine, key: str, by: str) -> list[Intervention]:
    lifted = _entries_of(engine, key)
    steps: list[Step] = []
    for entry in lifted:
        audit("lift", entry.key, by, entry.throttle)
        # The count that tripped a block would trip it again at the next event.
        if entry.tripped in engine.ruleset.throttles:
            steps.append(partial(reset, engine, entry.key, entry.tripped, by))
    await _each(steps + [partial(engine.store.put_note, entry.name, None) for entry in lifted])
    return lifted


def _entries_of(engine: Engine, key: str) -> list[Intervention]:
    """A throttle's own spelling counts only for its own entries: ann+x and ann are two users."""
    plain = plain_key(key)
    places: set[tuple[str | None, str]] = set()
    for name, throttle in engine.ruleset.throttles.items():
        places.update((name, plain_key(spelling)) for spelling in throttle.selector.spellings(key))
    return [
        entry
        for entry in engine.interventions.current()
        if plain_key(entry.key) == plain or (entry.throttle, plain_key(entry.key)) in places
    ]


async def _each(steps: Iterable[Step]) -> None:
    """A step that the store cannot save still holds on this host, so the others are taken too."""
    failure = None
    for step in steps:
        try:
            await step()
        except StoreError as error:
            failure = failure or error
    if failure:
        raise failure
