"""The daemon's account of itself, for `throttlectl status` and `doctor`."""

import os
from collections import Counter
from dataclasses import asdict
from typing import Any

from throttled import __version__
from throttled.daemon.daemon import Daemon
from throttled.rules.requirements import requirements_of

_MAX_WORKER_KINDS = 50


def status_of(daemon: Daemon) -> dict[str, Any]:
    engine, statistics = daemon.engine, daemon.engine.statistics
    over = statistics.over_by_throttle()
    kinds = Counter(connection.info or () for connection in daemon.workers.greeted)
    return {
        "version": __version__,
        "pid": os.getpid(),
        "started_at": int(daemon.started_at),
        "config": str(daemon.config.path),
        # With its fraction, as doctor compares it with the times of the config's files.
        "loaded_at": daemon.loaded_at,
        "errors": daemon.reload_problems
        + [file.error for file in daemon.config.maps if file.error],
        "warnings": daemon.warnings() + daemon.on_demand.warnings(),
        "limits_from": [feed.status() for feed in daemon.on_demand.feeds],
        "store": asdict(engine.store.status()),
        "sockets": daemon.addresses,
        "connections": {name: len(each.connections) for name, each in daemon.listeners.items()},
        "workers": [{**dict(info), "count": n} for info, n in kinds.most_common(_MAX_WORKER_KINDS)],
        "postfix_requests": dict(daemon.postfix.requests),
        "recipient_delimiter": engine.ruleset.delimiter,
        **{name: s.status() for name, s in daemon.sources.items() if hasattr(s, "status")},
        "held": {
            **engine.held.summary()._asdict(),
            "last_release_at": engine.queue.last_run_at,
            "error": daemon.held_file.error,
        },
        "events": statistics.events,
        "interventions": len(engine.interventions.current()),
        "throttles": [
            {
                "name": throttle.name,
                "shadow": throttle.limits.shadow,
                "matched": statistics.weighed.get(throttle.name, 0),
                "over": over[throttle.name],
                **requirements_of(throttle),
            }
            for throttle in engine.ruleset.throttles.values()
        ],
    }
