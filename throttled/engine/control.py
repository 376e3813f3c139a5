"""An admin's changes to a key. Each is stored before it returns, and leaves an audit line.

They raise ValueError for a bad request, and StoreError when a change holds but is not saved yet.
"""

from collections.abc import Iterable
from typing import Any

from throttled.engine.audit import audit
from throttled.engine.engine import Engine
from throttled.engine.interventions import MAX_INTERVENTIONS, Intervention, Kind, plain_key
from throttled.rules.throttle import Throttle
from throttled.stores.base import StoreError
from throttled.text import did_you_mean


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
    found, failures = [], []
    for chosen in throttles:
        for spelling in chosen.selector.spellings(key):
            engine.alerts.forget(chosen.name, spelling)
            try:
                if await engine.store.reset(chosen.limits, spelling):
                    found.append(chosen.name)
            except StoreError as error:
                failures.append(error)
    _raise_first(failures)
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
    await engine.store.put_note(entry.name, entry.as_note())
    return entry


async def lift(engine: Engine, key: str, by: str) -> list[Intervention]:
    keys = {plain_key(key)}
    for throttle in engine.ruleset.throttles.values():
        keys.update(map(plain_key, throttle.selector.spellings(key)))
    # Another spelling counts only for its own throttle's entries: ann+x and ann are two users.
    lifted = [
        entry
        for entry in engine.interventions.current()
        if entry.key == plain_key(key) or (entry.throttle and entry.key in keys)
    ]
    failures = []
    for entry in lifted:
        audit("lift", entry.key, by, entry.throttle)
        try:
            await engine.store.put_note(entry.name, None)
        except StoreError as error:
            failures.append(error)
    _raise_first(failures)
    return lifted


def _raise_first(failures: Iterable[StoreError]) -> None:
    for failure in failures:
        raise failure
