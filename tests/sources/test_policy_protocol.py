import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.peers import policy_request
from throttled.sources.connection import BadRequestError
from throttled.sources.policy_protocol import (
    MAX_REQUEST_BYTES,
    AttributeReader,
    PolicyConnection,
    format_reply,
)

REQUEST = b"zeta=1\nrequest=smtpd_access_policy\nsender=a=b\xff\nempty=\n\n"
READ = {"zeta": "1", "request": "smtpd_access_policy", "sender": "a=b\\xff", "empty": ""}


def requests_in(chunks, reader=None):
    connection = PolicyConnection(reader or AttributeReader(None))
    connection.inbox = b""
    found = []
    for chunk in chunks:
        connection.inbox += chunk
        while connection.take_request():
            found.append(connection.attributes)
    return found


@pytest.mark.parametrize("data", [REQUEST, REQUEST.replace(b"\n", b"\r\n")])
def test_requests_whole_byte_by_byte_and_with_more_behind(data):
    assert requests_in([data]) == [READ]
    assert requests_in(bytes([byte]) for byte in data * 2) == [READ, READ]
    assert requests_in([data * 2 + b"more="]) == [READ, READ]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "is not name=value"),
        (b"\n\n", "is not name=value"),
        (b"request=other\n\n", "not request=smtpd_access_policy"),
        (b"a=" + b"x" * MAX_REQUEST_BYTES, "over the limit"),
        (b"a=1\n" * 300 + b"\n", "more than 256 attributes"),
    ],
    ids=range(5),
)
def test_malformed_requests(data, reason):
    with pytest.raises(BadRequestError, match=reason):
        requests_in([data])


@given(
    st.lists(
        st.sampled_from([b"sender", b"zeta", b"request", b"=", b"\n", b"\r", b"\xff", b"(", b"a"]),
        max_size=12,
    )
)
def test_a_learned_pattern_reads_what_splitting_would(pieces):
    def outcome(reader):
        try:
            return [
                found.get("sender") for found in requests_in([b"".join(pieces) + b"\n\n"], reader)
            ]
        except BadRequestError:
            return "refused"

    taught = AttributeReader({"sender"})
    requests_in([b"sender=\n\n", b"zeta=\nsender=\n\n", policy_request()], taught)
    expected = outcome(AttributeReader({"sender"}))
    # The pattern overlooks a fault in a line that nobody reads, but in no other.
    assert outcome(taught) == expected or (expected == "refused" and pieces[0] == b"zeta")


@given(st.sampled_from(["450 4.7.1", "REJECT", "HOLD", "PREPEND X-Throttle:"]), st.text())
def test_a_reply_is_one_line_of_ascii(action, text):
    line, *rest = format_reply(action, text).decode("ascii").split("\n")
    assert (line.startswith(f"action={action} "), line.isprintable(), rest) == (
        True,
        True,
        ["", ""],
    )


@pytest.mark.parametrize("action", ["OK", "", "200", "250 2.0.0", "421 4.7.0", "REJECT\n"])
def test_no_other_action_can_be_sent(action):
    with pytest.raises(ValueError, match="not an action"):
        format_reply(action, "text")
