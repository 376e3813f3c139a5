"""Any traffic is read back as it was sent, and no damage to a log breaks the reader."""

import contextlib
import re

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.replay.logs import START, NoProgress, message, replayed, rule, written
from tests.replay.test_files import STYLES
from throttled.replay.files import LogError
from throttled.replay.reading import Logs
from throttled.replay.spool import Spool

IMITATIONS = (
    *(">, size=1, nrcpt=9 (queue active)", ">, orig_to=<x", ">, relay=none, ", "> orig_id=AB0"),
    *(", sasl_username=eve", "AB0: removed", "queued as AB1", '"', "\\", "<", "@", " ", "ü", "a"),
)
LOCAL_PARTS = st.lists(st.sampled_from(IMITATIONS), min_size=1, max_size=4).map("".join)
MAIL = st.tuples(
    st.sampled_from(["ann", "bob@example.org", "c d", None]),
    LOCAL_PARTS,
    st.lists(LOCAL_PARTS, min_size=1, max_size=3, unique=True),
)


def quoted(local):
    return '"' + re.sub(r'(["\\])', r"\\\1", local) + '"@example.org'


@settings(max_examples=60)
@given(st.lists(MAIL, min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_interleaved_and_rotated_mail_is_read_as_it_was_sent(tmp_path, mails, random):
    pending = [
        message(f"AB{n}", user, [*map(quoted, to)], quoted(sender))
        for n, (user, sender, to) in enumerate(mails)
    ]
    files = [""]
    for second in range(sum(map(len, pending))):
        line = random.choice([lines for lines in pending if lines]).pop(0)
        files[-1] += written([line], START + second)
        files += [""] * (random.random() < 0.2)
    files += random.sample(files, 1)
    random.shuffle(files)
    for number, text in enumerate(files):
        (tmp_path / f"{number}").write_text(text)
    with contextlib.closing(Spool()) as spool:
        logs = Logs(spool, [], NoProgress())
        logs.read([str(tmp_path / f"{number}") for number in range(len(files))])
        arrivals = list(logs.arrivals())
    assert logs.not_understood == 0
    assert [each.at for each in arrivals] == sorted(each.at for each in arrivals)
    assert [
        (each.client.get("sasl_username"), each.sender, each.recipients, each.unnamed, each.size)
        for each in sorted(arrivals, key=lambda each: each.queue_id)
    ] == [
        (user, f"{sender}@example.org", [f"{local}@example.org" for local in to], 0, 500)
        for user, sender, to in mails
    ]


DAMAGE = st.binary(max_size=4) | st.sampled_from([b"0", b"9", b"0000", b"9999", b'"', b"\n", b"["])


@settings(max_examples=200)
@given(st.sampled_from(list(STYLES)), st.randoms(use_true_random=False), st.lists(DAMAGE))
def test_a_damaged_log_gives_a_report_or_an_error(tmp_path, style, random, damages):
    log = bytearray(written(message("AB1") + message("AB2", 33), style=STYLES[style]).encode())
    for damage in damages:
        place = random.randrange(len(log))
        log[place : place + random.choice((0, 1, len(damage)))] = damage
    with contextlib.suppress(LogError):
        report = replayed(tmp_path, rule(limit=1), bytes(log)).report
        assert sum(report["outcomes"].values()) == report["messages"] <= 2
        assert len(report["chart"]["messages"]) <= 48
