"""An engine whose `limits_from` is read in this process."""

from tests.rig import Rig
from throttled.plans.reader import read
from throttled.plans.reading import warnings_of
from throttled.plans.rows import Rows

RULES = """
[throttle.t]
filter = "event=e"
action = "defer"
limits_from = "file:plans"
plan.Business.buckets = [{ max_count = 50, expire = "1h" }]
plan."Büro".buckets = [{ max_count = 30, expire = "1h" }]
"""
OWN = 'buckets = [{ max_count = 2, expire = "1h" }]\n'


class PlansRig(Rig):
    def __init__(self, folder, rows, settings=OWN):
        super().__init__(RULES + settings, folder / "test.toml")
        self.plans = self.config.ruleset.throttles["t"].plans
        self.write(rows)

    def write(self, rows):
        self.plans.source.path.write_bytes(rows.encode() if isinstance(rows, str) else rows)
        self.plans.use(Rows(read(self.plans.job)))
        self.warnings = [text.split(": ", 1)[1] for text in warnings_of(self.plans.rows)]

    def limit(self, key):
        """The first bucket's; None without a row."""
        found = self.plans.find(key)
        return "unlimited" if isinstance(found, str) else found and found.buckets[0].limit
