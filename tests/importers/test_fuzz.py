"""A damaged file is refused with a SourceError, or gives TOML that loads."""

import collections
import random
import re

import pytest

from tests.importers.outcome import SAMPLES, throttles_of
from throttled.importers.dovecot import import_dovecot
from throttled.importers.rspamd import import_rspamd
from throttled.importers.source import SourceError

PIECES = [
    *"{}[]()\"'\\#;,=:/*$<.\n\t\x1b\x85\u2028é²",
    *("/*", "*/", "<<A\n", "\nA\n", "\\u0000", "\\ud800", ".include ", "!include ", "null", "true"),
    *("0", "-1", "1e99", "1e-99", "9" * 30, "0.0", "[]", "{}", '""', '"0 / 0s"', "x" * 5000),
    *("expire", "limit", "bucket", "rate", "symbol", "message", "selector", "bounce_senders"),
    *("ham_factor_rate", "max_rate_mult", "throttle", "protocol", "filter", "type"),
]
IMPORTERS = {
    "dovecot.conf": lambda text: import_dovecot(text, "f", lambda *_: iter([])),
    "ratelimit.conf": lambda text: import_rspamd(text, "f"),
}


@pytest.mark.parametrize("sample", IMPORTERS)
def test_damaged_files(sample):
    words = re.findall(r'"[^"\n]*"|[\w.]+|\s+|.', (SAMPLES / sample).read_text())
    chance = random.Random(1)
    outcomes = collections.Counter()
    for _ in range(400):
        damaged = list(words)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(damaged))
            piece = chance.choice(chance.choice([PIECES, words]))
            damaged[at : at + chance.choice([0, 1, 1, 3])] = [piece]
        try:
            imported = IMPORTERS[sample]("".join(damaged))
        except SourceError as error:
            outcomes["would not load" if "would not load" in str(error) else "refused"] += 1
        else:
            throttles_of(imported)
            outcomes["imported"] += 1
    assert set(outcomes) == {"refused", "imported"}
    assert min(outcomes.values()) > 40
