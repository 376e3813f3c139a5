import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.sendmail.milter import OFFER, message, unpacked
from throttled.sources.connection import BadRequestError
from throttled.sources.milter_protocol import (
    CONTINUE,
    MAX_ADDRESS,
    MAX_READ,
    MAX_REMOVED,
    MilterReader,
    Submission,
    packet,
    verdict,
)

NO_BODY = 0x10
PACKETS = st.lists(
    st.builds(
        packet,
        st.sampled_from([bytes([letter]) for letter in b"CHMRTULNBDEAKQ"]),
        st.binary(max_size=40)
        | st.sampled_from([b"x-throttle-uid\0 1 A\0", b"Ei\0A\0", b"\xff" * 5000]),
    )
).map(b"".join)


def read(data, step=1 << 15, measures_size=False):
    """All that becomes due when the data arrives in pieces."""
    reader, inbox, found = MilterReader(measures_size), b"", []
    for start in range(0, len(data), step):
        inbox += data[start : start + step]
        while True:
            due, used = reader.read(inbox)
            inbox = inbox[used:]
            if due is None:
                break
            found.append(due)
        assert len(inbox) < MAX_READ + 5
    return found


@pytest.mark.parametrize("step", [1, 7, 10_000])
def test_a_message_needs_one_reply(step):
    headers = [(b"X-Throttle-Uid", b"33 4AB12C"), (b"Subject", b"hi"), (b"x-THROTTLE-uid", b"0 A")]
    data = OFFER + message(headers=headers, sender="jö@x.org.".encode(), to=[b"a@x", b"\xff@x"])
    _, found = read(data, step)
    assert (found.sender, found.recipients) == ("jö@x.org", ["a@x", "\\xff@x"])
    assert (found.queue_id, found.uid_header, found.uid_headers) == ("4AB12C", "33 4AB12C", 2)


@pytest.mark.parametrize("measures_size", [False, True])
def test_the_body_is_asked_for_only_to_measure_it(measures_size):
    ((_, options),) = unpacked(read(OFFER, measures_size=measures_size)[0])
    assert bool(struct.unpack(">III", options[:12])[2] & NO_BODY) != measures_size


def test_the_size_is_that_of_the_message_as_it_is_sent():
    head = packet(b"L", b"Subject\0hi\0") + packet(b"B", b"x" * 65535) + packet(b"B", b"y\r\n")
    assert read(OFFER + head + packet(b"E"))[1].size == len("Subject: hi\r\n\r\n") + 65538


def test_a_server_that_cannot_spare_replies_gets_them():
    found = read(packet(b"O", struct.pack(">III", 2, 0x3F, 0x7F)) + message())
    assert found[1:3] == [CONTINUE, CONTINUE]
    assert found[3].recipient_count == 1


def test_an_aborted_message_leaves_nothing_behind():
    first = message(headers=[(b"X-Throttle-Uid", b"0 4AB12C")]).removesuffix(packet(b"E"))
    assert read(OFFER + first + packet(b"A") + packet(b"E"))[1] == Submission(size=2)


def test_no_size_gets_a_message_past_the_reader():
    data = message(headers=[(b"Subject", b"x" * 10**7)], sender=b"s" * 10**6, to=[b"r"] * 6000)
    _, found = read(OFFER + data)
    assert (len(found.sender), len(found.recipients)) == (MAX_ADDRESS - 1, 5000)
    assert (found.recipient_count, found.queue_id) == (6000, "4AB12C")


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"request=smtpd_access_policy\n", "does not speak"),
        (packet(b"E"), "does not speak"),
        (packet(b"O", b"1"), "does not speak"),
        (OFFER + b"\0\0\0\0E", "does not speak"),
        (packet(b"O", struct.pack(">III", 2, 0x1, 0)), "milter_protocol = 6"),
    ],
)
def test_a_stranger_is_turned_away(data, reason):
    with pytest.raises(BadRequestError, match=reason):
        read(data)


@given(PACKETS, st.integers(1, 3000))
def test_no_content_is_an_error_and_pieces_do_not_matter(data, step):
    assert read(OFFER + data, step) == read(OFFER + data)


@given(st.binary(), st.booleans())
def test_any_bytes_are_read_or_refused(data, after_offer):
    try:
        found = read(OFFER * after_offer + data, 3)
    except BadRequestError:
        return
    assert len(found) <= 1 + len(data) // 5


@given(st.integers(0, 3000), st.none() | st.text(), st.text())
def test_a_verdict_always_accepts(headers, hold, symbols):
    packets = unpacked(verdict(Submission(uid_headers=headers), hold, symbols))
    expected = b"m" * min(headers, MAX_REMOVED) + b"h" * bool(symbols) + b"q" * (hold is not None)
    assert b"".join(command for command, _ in packets) == expected + b"c"
    for command, data in packets:
        if command in b"hq":
            assert data.count(b"\0") == 1 + (command == b"h")
            assert data.replace(b"\0", b"").decode("ascii").isprintable()
