"""The manual's rules for counts, blocks and undoing, for throttles with one long window by user."""

from collections import Counter
from dataclasses import dataclass, field

BLOCK_FOR = 3600


@dataclass(frozen=True)
class Rule:
    event: str
    limit: int
    shadow: bool
    blocks: bool


@dataclass
class Access:
    kind: str
    until: float | None  # None if a throttle made it
    trips: dict = field(default_factory=dict)  # by throttle: the count, the limit and the end

    def end(self):
        return self.until or max(end for *_, end in self.trips.values())


class Model:
    def __init__(self, now):
        self.now = now
        self.rules, self.exempt_in_config = {}, set()
        self.counts, self.before_outage = Counter(), None
        self.earlier_outages = Counter()
        self.access, self.overrides = {}, {}

    def pass_time(self, seconds):
        self.now += seconds
        self.access = {user: one for user, one in self.access.items() if one.end() > self.now}

    def limit(self, name, user):
        return self.overrides.get((name, user), self.rules[name].limit)

    def message(self, user, recipients):
        """The number of recipients that it reaches."""
        paid, accepted = Counter(), 0
        for _ in range(recipients):
            due = {"postfix_rcpt": 1} | ({} if paid["message"] else {"postfix_message": 1})
            accepted += self.ask(user, due, paid)
            if paid["message refused"]:
                # The rest is refused unweighed, except by shadows.
                for _ in range(recipients - paid["asked"]):
                    self.ask(user, {"postfix_rcpt": 1}, paid, refused=True)
                return 0
        if accepted and not self.ask(user, {"postfix_data": accepted}, paid):
            for name, rule in self.rules.items():
                if not rule.shadow:
                    self.counts[name, user] -= paid[name]
            return 0
        return accepted

    def ask(self, user, costs, paid, refused=False):
        paid["asked"] += 1
        kind = self.access[user].kind if user in self.access else None
        if kind == "block":
            return False
        if kind == "exempt" or user in self.exempt_in_config:
            return True
        charges = {
            name: costs[rule.event]
            for name, rule in self.rules.items()
            if rule.event in costs and not (rule.event == "postfix_message" and paid[name])
        }
        over = [
            name
            for name, cost in charges.items()
            if not (refused or self.rules[name].shadow)
            and self.counts[name, user] + cost > self.limit(name, user)
        ]
        for name in over:
            rule, limit = self.rules[name], self.limit(name, user)
            paid["message refused"] += rule.event == "postfix_message"
            if rule.blocks and charges[name] <= limit:
                trip = (self.counts[name, user] + charges[name], limit, self.now + BLOCK_FOR)
                self.access.setdefault(user, Access("block", None)).trips[name] = trip
        for name, cost in charges.items():
            if self.rules[name].shadow or not (over or refused):
                self.counts[name, user] += cost
                paid[name] += cost
        paid["message"] += not (over or refused)
        return not (over or refused)

    def set_access(self, kind, user, seconds):
        trips = self.access[user].trips if user in self.access else {}
        self.access[user] = Access(kind, self.now + seconds, trips)

    def reset(self, user, names):
        for counts in (self.counts, self.earlier_outages, self.before_outage or {}):
            for name in names:
                counts.pop((name, user), None)

    def lift(self, user, only=None):
        if user in self.access and only in (None, self.access[user].kind):
            access = self.access.pop(user)
            names = set(access.trips) & set(self.rules)
            for name, rule in self.rules.items():
                if access.kind == "block" and not rule.shadow:
                    is_full = self.counts[name, user] >= self.limit(name, user)
                    if self.before_outage is not None:
                        names |= {name} if rule.blocks else set()
                    elif is_full and (rule.blocks or access.trips):
                        names.add(name)
            self.reset(user, names)
        if only in (None, "override"):
            self.overrides = {key: n for key, n in self.overrides.items() if key[1] != user}

    def lift_throttle(self, name):
        for user, access in list(self.access.items()):
            if access.until is None and name in access.trips:
                self.lift(user, "block")

    def reload(self, rules, exempt):
        self.rules, self.exempt_in_config = rules, exempt
        for user, access in list(self.access.items()):
            if access.until is None:
                access.trips = {
                    name: (count, limit, end)
                    for name, (count, limit, end) in access.trips.items()
                    if name in rules
                    and rules[name].blocks
                    and not (rules[name].shadow or user in exempt)
                    and self.limit(name, user) < max(count, limit + 1)
                }
                if not access.trips or access.end() <= self.now:
                    del self.access[user]

    def begin_outage(self):
        self.before_outage, self.counts = self.counts, self.earlier_outages.copy()

    def end_outage(self):
        new, self.earlier_outages = self.counts - self.earlier_outages, self.counts
        owed = Counter({key: n for key, n in new.items() if key[0] in self.rules})
        self.before_outage, self.counts = None, self.before_outage + owed
