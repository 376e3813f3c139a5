"""What the daemon and `throttlectl` tell each other about Postfix's hold queue.

Only root can look into that queue. So the daemon names the queue IDs that it has held, root says
what it finds under each, and the daemon names those that may leave.
"""

import re
from typing import NamedTuple

# Short and long IDs. Never "ALL" or "-", which postsuper would take for more than one message.
_QUEUE_ID = re.compile(r"[0-9A-Za-z]{6,32}")
# So many sightings or IDs fit one request, and take a few milliseconds.
PAGE = 1000
# Of held messages, on one host.
MAX_RECORDS = 100_000


def is_queue_id(value: object) -> bool:
    return type(value) is str and _QUEUE_ID.fullmatch(value) is not None


class Sighting(NamedTuple):
    """What Postfix has under a queue ID."""

    queue_id: str
    place: str  # "hold", "arriving", "elsewhere" (in another of its queues) or "nowhere"
    arrived_at: int = 0
    written_at: float = 0  # the file's mtime
    changed_ns: int = 0  # its ctime, which each move between queues changes
