"""A message gets one header, with the tags of all its requests. No I/O but the log."""

import logging
from dataclasses import replace

from throttled.engine.message import MAX_TEXT, Message
from throttled.engine.request import Outcome, Request, Session
from throttled.logs import log_fields
from throttled.rules.event import text_of
from throttled.rules.limits import HOLDS, REFUSALS

log = logging.getLogger(__name__)


def with_tags_and_hold(request: Request, message: Message, outcome: Outcome) -> Outcome:
    """A reply has one action, so what does not fit waits for a later request."""
    session, stage = request.session or Session(), request.event["event"]
    if outcome.scores and not message.has_header:
        message.scores = {**(message.scores or {}), **outcome.scores}
    if outcome.action in REFUSALS:
        return outcome
    hold, message.hold = outcome if outcome.action in HOLDS else message.hold, None
    if hold:
        outcome = replace(hold, delay_ms=outcome.delay_ms, scores=outcome.scores)
    fills_the_reply = hold is not None and not session.can_tag_and_hold
    if message.scores and session.can_tag():
        postponed = fills_the_reply and not message.is_held
        if not postponed or (stage == "postfix_data" and session.will_ask_again()):
            header, message.scores, message.has_header = message.scores, None, True
            message.hold = hold if postponed else None
            return replace(outcome, header=header)
    message.is_held = message.is_held or hold is not None
    is_last_chance = stage == "postfix_end_of_message" or (
        fills_the_reply and stage == "postfix_data"
    )
    if message.scores and is_last_chance:
        if not request.look:
            names = ("queue_id", "user", "remote_ip")
            about = {name: text_of(request.event.get(name))[:MAX_TEXT] for name in names}
            log_fields(log, logging.INFO, "tags without a header", about | {"tags": message.scores})
        message.scores = None
    return outcome
