"""An engine in this process, with a clock that moves only when a test moves it."""

from pathlib import Path

from throttled.config.loader import parse_config
from throttled.engine.engine import Engine
from throttled.engine.explanation import explain
from throttled.engine.listing import list_rows
from throttled.engine.request import REFUSE, WAIT, Request
from throttled.stores.memory import MemoryStore

MIDNIGHT = 20_000 * 86400.0


def load(text, path=Path("test.toml")):
    return parse_config(text, path)


class Rig:
    def __init__(self, config, path=Path("test.toml")):
        self.now = MIDNIGHT
        self.config = load(config, path)
        self.store = MemoryStore(lambda: self.now)
        self.engine = Engine(self.config.ruleset, self.store, lambda: self.now)
        self.alerts = []
        self.engine.alerts.on_alert = self.alerts.append

    def reload(self, config):
        self.engine.configure(load(config).ruleset)

    async def send(self, event="e", can_refuse=True, **fields):
        request = Request({"event": event, **fields}, REFUSE if can_refuse else WAIT)
        return (await self.engine.answer([request]))[0]

    async def explain(self, event="e", **fields):
        return await explain(self.engine, Request({"event": event, **fields}, REFUSE))

    async def actions(self, times, **fields):
        return [(await self.send(**fields)).action for _ in range(times)]

    async def delays(self, times, **fields):
        return [(await self.send(**fields)).delay_ms for _ in range(times)]

    async def rows(self, **options):
        rows = []

        async def keep(page):
            rows.extend(page)

        await list_rows(self.engine, self.engine.ruleset.throttles.values(), keep, **options)
        return rows

    async def counts(self):
        return {(row.throttle, row.key, row.bucket): row.used for row in await self.rows()}
