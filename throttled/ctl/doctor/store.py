"""The store, as the daemon sees it."""

from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, counted
from throttled.ctl.doctor.installation import Installation


def check(installation: Installation) -> Iterator[Finding]:
    if installation.status is None:
        yield Finding("skipped", "store", "Only the daemon can tell.")
        return
    store = installation.status["store"]
    name = f"The {store['kind']} store" + (f" {store['location']}" if store["location"] else "")
    if store["error"]:
        if store["shared"]:
            effect, fix = "each host counts alone", "Bring Redis back, or correct [store]."
        else:
            effect = "a restart would lose counts"
            fix = "Let the daemon's user write to state_dir, and see that the disk has room."
        message = f"{name} is degraded, so {effect}: {store['error']}"
        yield Finding("error", "store", message, f"{fix} The daemon keeps trying by itself.")
    else:
        past = f", after {counted(store['errors'], 'failure')}" if store["errors"] else ""
        yield Finding("ok", "store", f"{name} works{past}.")
    if policy := store.get("eviction_policy"):  # a daemon of release 1.0 does not tell
        yield Finding(
            "warning",
            "eviction",
            f"Redis has maxmemory-policy {policy}. When it reaches maxmemory it forgets counts, "
            "and users get a new allowance.",
            "Set `maxmemory-policy noeviction` in redis.conf on every node, or use a Redis that "
            "is not also a cache.",
        )
    if store["keys_dropped"]:
        yield Finding(
            "warning",
            "keys_dropped",
            f"{counted(store['keys_dropped'], 'key')} did not fit into max_keys since the start, "
            "so limits were looser than set.",
            "Raise max_keys, and run `throttlectl reload`.",
        )
