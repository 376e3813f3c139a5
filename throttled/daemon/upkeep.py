"""Work that the daemon does now and then, beside the decisions."""

import itertools
import logging

import trio

from throttled.daemon.daemon import Daemon
from throttled.rules.postfix_hooks import how_to_hook, missing_stage, stages_for
from throttled.rules.throttle import Throttle

log = logging.getLogger(__name__)

_SAVE_PEAKS_EVERY = 30
# Fewer requests than this may well all come from sessions that ended early.
_REQUESTS_TO_JUDGE_HOOKS = 20


async def run(daemon: Daemon) -> None:
    warned: set[Throttle] = set()
    for second in itertools.count(1):
        await trio.sleep(1)
        await _refresh_maps(daemon)
        warned = _warn_of_unhooked_stages(daemon, warned)
        if second % _SAVE_PEAKS_EVERY == 0:
            save_peaks(daemon)


def save_peaks(daemon: Daemon) -> None:
    for name, blob in daemon.engine.peaks.changes(daemon.engine.clock()).items():
        daemon.local_store.put_history(name, blob)


async def _refresh_maps(daemon: Daemon) -> None:
    for file in daemon.config.maps:
        if await trio.to_thread.run_sync(file.refresh, abandon_on_cancel=True):
            daemon.engine.blocks.review()
            file.log_change()


def _warn_of_unhooked_stages(daemon: Daemon, warned: set[Throttle]) -> set[Throttle]:
    """Returns the throttles that are dealt with, so that each is warned of once a reload."""
    seen = daemon.postfix.requests
    if sum(seen.values()) < _REQUESTS_TO_JUDGE_HOOKS:
        return set()
    throttles = set(daemon.engine.ruleset.throttles.values())
    for throttle in throttles - warned:
        if stage := missing_stage(stages_for(throttle), seen):
            log.warning(
                "throttle %s can never match unless Postfix asks at %s, which it has not yet: %s",
                *(throttle.name, stage, how_to_hook(stage)),
            )
    return throttles
