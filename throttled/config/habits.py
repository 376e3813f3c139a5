"""Other programs' words for our settings and values, so that an error can point to ours."""

import re
from collections.abc import Collection

from throttled.text import did_you_mean

# Our word, the words that stand for it elsewhere, and what to say if that word is not the answer.
_HABITS = (
    ("reject", "deny block drop discard refuse bounce", ""),
    ("defer", "tempfail temp_fail soft_reject defer_if_permit greylist", ""),
    ("delay", "sleep slow tarpit throttle wait", ""),
    ("hold", "quarantine freeze", ""),
    ("tag", "add_header header prepend mark", ""),
    ("tag", "log warn none dry_run", "to watch without enforcing, write shadow = true"),
    ("tag", "allow accept ok permit dunno", "to let some keys pass, list them in `exempt`"),
    ("user", "sasl sasl_username username login account mailbox", ""),
    ("ip", "client client_address remote_ip host network", ""),
    ("to", "rcpt rcpts recipient", ""),
    ("to", "from sender", 'for the sender, write selector = "from"'),
    ("to", "sender_domain", 'for the sender\'s domain, write selector = "from:domain"'),
    ("rolling", "sliding moving", ""),
    ("clock", "fixed", ""),
    ("max_count", "limit max count quota", ""),
    ("expire", "window period interval per ttl duration", ""),
    ("exempt", "whitelist allowlist except exclude ignore", ""),
    ("shadow", "dry_run shadow_mode log_only", ""),
    ("type", "key by", ""),
    ("filter", "match when event", ""),
    ("throttle", "rule rules rates ratelimit limit limits", ""),
    ("networks", "ip ips hosts", ""),
)


def hint_for(word: str, known: Collection[str]) -> str:
    """A phrase to append to the error about an unknown word, or nothing."""
    plain = re.sub("[ -]", "_", word[:100].lower())
    for ours, theirs, advice in _HABITS:
        if ours in known and plain in theirs.split():
            return f"; {advice}" if advice else f'; did you mean "{ours}"?'
    return did_you_mean(word, known)
