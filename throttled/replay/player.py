"""Asks an engine of its own about each message, as Postfix would have. It decides nothing."""

import functools
import pwd
import sys
from collections.abc import Collection, Iterable

import trio
import trio.testing

from throttled.engine.bill import Trace, overages
from throttled.engine.engine import Engine
from throttled.engine.held import State
from throttled.engine.release import take_due
from throttled.engine.request import ALLOW, HOLD, Request, Session
from throttled.replay.arrivals import Arrival
from throttled.replay.scope import STAGES
from throttled.replay.tally import Tally
from throttled.rules.event import RECIPIENT_NAMES, Event
from throttled.rules.known_events import POSTFIX_MESSAGE, SENDMAIL_MESSAGE
from throttled.rules.limits import REFUSALS, Action, strongest
from throttled.rules.ruleset import Ruleset
from throttled.sources.postfix import postfix_request
from throttled.sources.sendmail import sendmail_event
from throttled.stores.memory import MemoryStore

_MESSAGES_A_PAUSE = 1000
# As often as the timer of `release --due` runs.
_RELEASE_SECONDS = 60


class _Session(Session):
    """Names each message by its number, since the log's queue IDs come again."""

    name = ""

    def queue_id(self) -> str:
        return self.name


class Player:
    """Owns an engine whose clock is the log's, and whose counts and held mail are in memory."""

    def __init__(
        self, ruleset: Ruleset, judged: Collection[str], max_keys: int, tally: Tally, start: float
    ) -> None:
        self._now = start
        self._store = MemoryStore(self._clock, max_keys)
        self.engine = Engine(ruleset, self._store, self._clock)
        # The log's clients were not slowed, so they would seem to wait in crowds.
        self.engine.waiting.most = self.engine.waiting.most_per_key = sys.maxsize
        self._tally = tally
        self._session = _Session()
        self._release_at = start
        events = (*STAGES, POSTFIX_MESSAGE, SENDMAIL_MESSAGE)
        routed = {route.throttle.name for name in events for route in ruleset.routes(name)}
        self._judged = None if routed <= set(judged) else judged
        self._blind_to_recipients = {
            name for name in judged if ruleset.throttles[name].fields().isdisjoint(RECIPIENT_NAMES)
        }

    def play(self, arrivals: Iterable[Arrival]) -> None:
        try:
            # The store pauses in a sweep to let requests in. Here none is waiting.
            trio.run(self._play, arrivals, clock=trio.testing.MockClock(autojump_threshold=0))
        except BaseExceptionGroup as group:
            raise group.exceptions[0] from None

    def _clock(self) -> float:
        return self._now

    async def _play(self, arrivals: Iterable[Arrival]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.engine.blocks.run)
            swept = 0
            for count, arrival in enumerate(arrivals, 1):
                await self._advance(arrival.at)
                await self._send(arrival)
                if not count % _MESSAGES_A_PAUSE:
                    await trio.lowlevel.checkpoint()
                    # A sweep visits every key, so it waits for about as many messages.
                    if 2 * (count - swept) >= self._store.status().keys:
                        await self._store.sweep()
                        swept = count
            nursery.cancel_scope.cancel()

    async def _advance(self, to: float) -> None:
        held = self.engine.held
        while held.by_id and self._release_at <= to:
            self._now = self._release_at
            for name in (await take_due(self.engine)).queue_ids:
                held.forget(name)
            # Each run looks at every message, so a long queue is looked at less often.
            self._release_at += max(_RELEASE_SECONDS, len(held.by_id))
        if not held.by_id:
            self._release_at = to + _RELEASE_SECONDS
        self._now = to

    async def _send(self, arrival: Arrival) -> None:
        tally, held = self._tally, self.engine.held
        self._session.name = name = str(arrival.number)
        tally.begin_message(arrival.at)
        tally.recipients += len(arrival.recipients) + arrival.unnamed
        tally.incomplete += bool(arrival.unnamed)
        if arrival.uid is None:
            actions = await self._by_smtp(arrival)
        else:
            tally.from_sendmail += 1
            actions = [await self._by_sendmail(arrival, arrival.uid)]
        tally.outcomes[strongest(actions)] += 1
        if record := held.by_id.get(name):
            if record.is_queued and actions[-1] not in REFUSALS:
                record.state = State.SEEN
                tally.note_queued(record.throttle or "", record.key)
            else:
                held.forget(name)

    async def _by_smtp(self, arrival: Arrival) -> list[Action]:
        base: Event = {**arrival.client, "instance": self._session.name, "size": arrival.size or 0}
        base["queue_id"] = arrival.queue_id
        if arrival.sender is not None:
            base["sender"] = arrival.sender
        # The engine tells recipients apart by their address.
        stand_ins = [f"{number}@unnamed.invalid" for number in range(arrival.unnamed)]
        actions, accepted = [], []
        for position, recipient in enumerate(arrival.recipients + stand_ins):
            event = {**base, "event": STAGES[0], "recipient": recipient, "recipient_count": 0}
            is_named = position < len(arrival.recipients)
            actions.append(await self._ask(postfix_request(event, self._session), is_named))
            if actions[-1] not in REFUSALS:
                accepted.append(recipient)
        if accepted and arrival.has_data:
            base["recipient"] = accepted[0] if len(accepted) == 1 else ""
            base["recipient_count"] = len(accepted)
            for stage in STAGES[1:]:
                request = postfix_request({**base, "event": stage}, self._session)
                actions.append(await self._ask(request, not stand_ins))
                if actions[-1] in REFUSALS:
                    break
        return actions

    async def _by_sendmail(self, arrival: Arrival, uid: int) -> Action:
        count = len(arrival.recipients) + arrival.unnamed
        event = sendmail_event(arrival.sender or "", arrival.recipients, count)
        event |= {"uid": uid, "user": _account(uid), "size": arrival.size or 0}
        return await self._ask(Request(event, HOLD, session=self._session), True)

    async def _ask(self, request: Request, names_recipients: bool) -> Action:
        request.throttles = self._judged if names_recipients else self._blind_to_recipients
        request.trace = trace = Trace()
        (outcome,) = await self.engine.answer([request])
        if outcome is not ALLOW and outcome.blocked is not None:
            self._note_block(outcome.blocked, trace)
        elif found := list(overages(trace.charges, request.ability)):
            self._tally.note_overages(found)
        return outcome.action

    def _note_block(self, key: str, trace: Trace) -> None:
        for scope in (None, *(charge.limits.name for charge in trace.charges)):
            for block in self.engine.interventions.find("block", scope, [key.lower()]):
                self._tally.note_blocked(block.trips[0].throttle, block.trips[0].key)
                return


@functools.lru_cache(maxsize=100_000)
def _account(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except (KeyError, OverflowError):
        return str(uid)
