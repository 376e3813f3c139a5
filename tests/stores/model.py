"""The rules of docs/configuration.md, written the plain way. It shares no code with the stores.

A bucket is a dict with kind, limit, expire, refuses, and perhaps rate and dynamic.
"""

import math
from collections import Counter

TWO_DAYS = 2 * 86400
DUST = 1e-6


def identities(buckets):
    seen = Counter()
    for bucket in buckets:
        shape = (bucket["kind"], bucket["kind"] != "token" and bucket["expire"])
        seen[shape] += 1
        yield shape, seen[shape]


def within(value, most):
    return sorted([1 / most, value, most])[1]


class Count:
    """One bucket of one key, as it stands at `now`."""

    def __init__(self, bucket, old, now):
        self.bucket, self.seen_at = bucket, now
        self.by_rate = self.by_burst = 1
        if old and bucket["dynamic"] and now < old.seen_at + TWO_DAYS:
            self.multiply(old.by_rate, old.by_burst)
        self.used, self.ends = 0, None
        length = bucket["expire"]
        if bucket["kind"] == "token":
            if old and now - old.seen_at < length:
                drained = max(0, now - old.seen_at) * bucket["rate"] * self.by_rate
                self.used = max(0, old.used - drained)
                self.forgive()
            return
        self.ends = latest = now + length
        if bucket["kind"] == "clock":
            self.ends = now - now % length + length
            latest = self.ends + length
        if old and old.used and now < old.ends:
            self.used, self.ends = old.used, min(old.ends, latest)

    def forgive(self):
        if self.bucket["kind"] == "token":
            drains_in_time = self.bucket["rate"] * self.by_rate * self.bucket["expire"]
            self.used = min(self.used, self.limit_for(0) + max(drains_in_time, 100))

    def multiply(self, by_rate, by_burst):
        dynamic = self.bucket["dynamic"]
        self.by_rate = within(self.by_rate * by_rate, dynamic["max_rate_mult"])
        self.by_burst = within(self.by_burst * by_burst, dynamic["max_bucket_mult"])

    def limit_for(self, cost):
        limit = configured = self.bucket["limit"]
        if self.bucket["kind"] == "token":
            limit = max(1, limit * self.by_burst)
        else:
            limit = max(1, math.floor(limit * self.by_rate + DUST))
        return max(limit, cost) if not self.used and cost <= configured else limit


class Model:
    def __init__(self):
        self.keys = {}

    def counts(self, throttle, key, now):
        old, buckets = self.keys.get((throttle["name"], key), {}), throttle["buckets"]
        return {
            identity: Count(bucket, old.get(identity), now)
            for identity, bucket in zip(identities(buckets), buckets, strict=True)
        }

    def event(self, charges, now, charging=True):
        """Returns whether it is refused, and each bucket's count with this event and its limit."""
        refused, readings, found = False, [], []
        for throttle, key, cost, can_refuse in charges:
            found.append(self.counts(throttle, key, now))
            for count in found[-1].values():
                readings += [count.used + cost, count.limit_for(cost)]
                if count.used + cost > count.limit_for(cost) + DUST:
                    refused |= can_refuse and count.bucket["refuses"]
        for (throttle, key, cost, _), counts in zip(charges, found, strict=True):
            if charging:
                self.keys[throttle["name"], key] = counts
                for count in counts.values():
                    count.used += cost if throttle["count_refused"] or not refused else 0
        return refused, readings

    def verdict(self, throttle, key, verdict, now):
        self.keys[throttle["name"], key] = counts = self.counts(throttle, key, now)
        for count in counts.values():
            if factors := count.bucket["dynamic"]:
                count.multiply(
                    factors[f"{verdict}_factor_rate"], factors[f"{verdict}_factor_burst"]
                )
                count.forgive()

    def reset(self, throttle, key):
        self.keys.pop((throttle["name"], key), None)
