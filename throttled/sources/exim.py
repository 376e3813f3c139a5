"""What is different when the policy client is Exim, with the ACLs of conf/exim/.

Exim opens a connection for each question, so the end of one says nothing about its message. In
return, nothing has to be learned about it: it always asks at a message's end, and can still add a
header there.
"""

from throttled.engine.request import Session


class EximSession(Session):
    """One question."""

    asks_again_if_cut_off = False
    can_tag_and_hold = True

    def __init__(self, stage: str) -> None:
        self._stage = stage

    def can_tag(self) -> bool:
        return self._stage == "postfix_end_of_message"
