"""An admin's changes to a key. Each is stored before it returns, and leaves an audit line.

They raise ValueError for a bad request, and StoreError when a change holds but is not saved yet.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import trio

from throttled.counting.charge import Charge
from throttled.engine.audit import audit
from throttled.engine.engine import Engine
from throttled.engine.interventions import MAX_INTERVENTIONS, Intervention, Kind
from throttled.engine.listing import is_full
from throttled.rules.limits import Action
from throttled.rules.throttle import Throttle
from throttled.rules.typed_keys import checked_key, names_many, override_key, plain_key
from throttled.stores.base import StoreError
from throttled.text import did_you_mean

Step = Callable[[], Awaitable[object]]
_STEPS_AT_ONCE = 500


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
    found = set()

    async def forget(chosen: Throttle, spelling: str) -> None:
        engine.alerts.forget(chosen.name, spelling)
        if await engine.store.reset(chosen.limits, spelling):
            found.add(chosen.name)

    await _each(
        partial(forget, t, spelling) for t in throttles for spelling in t.selector.spellings(key)
    )
    return [chosen.name for chosen in throttles if chosen.name in found]


async def intervene(
    engine: Engine,
    kind: Kind,
    key: str,
    throttle: str | None,
    seconds: float | None,
    settings: dict[str, Any],
    by: str,
    logins: bool = False,
) -> Intervention:
    chosen = chosen_throttles(engine, throttle)
    if not key and throttle is None:
        raise ValueError("the key is empty; for a global throttle, name the throttle too")
    if kind == "override":
        chosen[0].read_override(settings, key)
        key = override_key(key, chosen[0].type)
    elif "*" in (key := checked_key(key)):
        raise ValueError(f"{kind} takes one key, an @domain or a network, not a pattern")
    if throttle and not names_many(key):
        key = chosen[0].selector.spellings(key)[-1]
    now = engine.clock()
    until = seconds and now + seconds
    stored = key.lower() if key.startswith("*@") else plain_key(key)
    entry = Intervention(kind, stored, throttle, until, now, by, settings, logins=logins)
    count = len(engine.interventions.current())
    if replaced := engine.interventions.by_name.get(entry.name):
        entry = replace(entry, trips=replaced.trips)
    elif count >= MAX_INTERVENTIONS:
        raise ValueError(
            f"there may be {MAX_INTERVENTIONS} blocks, exemptions and overrides at most"
        )
    audit(kind, entry.key, by, throttle, until, {"logins": True} if logins else settings)
    changes: dict[str, Intervention | None] = {entry.name: entry}
    if kind == "exempt":
        # It also ends the blocks that the throttles which it covers have put on the key.
        for other in _entries_of(engine, key) + _tripped_within(engine, entry.key):
            if other.kind == "block" and throttle in (None, other.tripped):
                changes.setdefault(other.name, None)
    await _each(partial(_put, engine, name, change) for name, change in changes.items())
    return entry


async def lift(
    engine: Engine, key: str | None, by: str, throttle: str | None = None, only: Kind | None = None
) -> list[tuple[Intervention, list[str]]]:
    """End a key's entries, or without a key the blocks that the throttle made.

    Returns each with the throttles in which its key was reset.
    """
    if key is None:
        lifted = [e for e in engine.interventions.current() if e.tripped and _made_by(e, throttle)]
    else:
        lifted = [
            entry
            for entry in _entries_of(engine, key)
            if throttle in (None, entry.throttle) or _made_by(entry, throttle)
        ]
    lifted = [entry for entry in lifted if only in (None, entry.kind)]
    if not lifted:
        chosen_throttles(engine, throttle)
    counts = [await _counts_in_the_way(engine, entry) for entry in lifted]
    for entry in lifted:
        audit("lift", entry.key, by, entry.throttle)
    try:
        await _each(partial(reset, engine, k, name, by) for each in counts for name, k in each)
    finally:
        # Afterwards, or an event in between would trip the block again.
        await _each(partial(_put, engine, entry.name, None) for entry in lifted)
    return [(e, sorted({name for name, _ in each})) for e, each in zip(lifted, counts, strict=True)]


def _made_by(entry: Intervention, throttle: str | None) -> bool:
    return any(trip.throttle == throttle for trip in entry.trips)


async def _counts_in_the_way(engine: Engine, entry: Intervention) -> set[tuple[str, str]]:
    """The throttles and keys that would stop a lifted key again at its next event.

    A block by hand says nothing about the counts, so after it only those go that would trip one.
    """
    throttles = engine.ruleset.throttles
    found = {(trip.throttle, trip.key) for trip in entry.trips if trip.throttle in throttles}
    if entry.kind != "block":
        return found
    scope = throttles.get(entry.throttle or "")
    fields = scope.selector.fields if scope else {"user"}
    looks = [
        Charge(limits, entry.key, 0)
        for name, throttle in throttles.items()
        if throttle.selector.fields == fields
        and (limits := engine.precedence.limits_of(name, entry.key))
        and not limits.shadow
        and (limits.block_for or entry.trips)
    ]
    if engine.store.status().stand_in:
        # This host cannot see which are full.
        return found | {(look.limits.name, look.key) for look in looks if look.limits.block_for}
    if looks:
        await engine.store.peek(looks)
    return found | {
        (look.limits.name, look.key)
        for look in looks
        for limit, reading in zip(look.limits.bucket_rules, look.readings(), strict=True)
        if is_full(reading) and (limit.action is not Action.TAG or look.limits.block_for)
    }


def _entries_of(engine: Engine, key: str) -> list[Intervention]:
    """A throttle's own spelling counts only for its own entries: ann+x and ann are two users."""
    plain = plain_key(key)
    places: set[tuple[str | None, str]] = set()
    for name, throttle in engine.ruleset.throttles.items():
        spellings = throttle.selector.spellings(key)
        if plain.startswith("@") and throttle.type == "domain":
            spellings.append(plain[1:])
        places.update((name, plain_key(spelling)) for spelling in spellings)
    return [
        entry
        for entry in engine.interventions.current()
        if plain_key(entry.key) == plain or (entry.throttle, plain_key(entry.key)) in places
    ]


def _tripped_within(engine: Engine, key: str) -> list[Intervention]:
    """For an @domain, the automatic blocks of its users."""
    entries = engine.interventions.current() if key.startswith("@") else []
    return [entry for entry in entries if entry.tripped and entry.key.lower().endswith(key)]


async def _put(engine: Engine, name: str, entry: Intervention | None) -> None:
    engine.interventions.put(name, entry)
    await engine.store.put_note(name, entry.as_note() if entry else None)


async def _each(steps: Iterable[Step]) -> None:
    """A step that the store cannot save still holds on this host, so the others are taken too."""
    failures: list[StoreError] = []
    room = trio.CapacityLimiter(_STEPS_AT_ONCE)

    async def take(step: Step) -> None:
        try:
            async with room:
                await step()
        except StoreError as error:
            failures.append(error)

    async with trio.open_nursery() as nursery:
        for step in steps:
            nursery.start_soon(take, step)
    if failures:
        raise failures[0]
