import json
import socket

import pytest

from throttled.rules.event import MAX_FIELDS
from throttled.sources.http_protocol import MAX_BODY_BYTES

TOKEN = "0123456789abcdef"
RULES = """
[throttle.outbound]
filter = "event=sent"
dynamic_rate_limit = true
ham_factor_rate = 2
spam_factor_rate = 0.5
buckets = [{ max_count = 100, expire = "3650d" }]
"""
SPAM = b'{"verdict": "spam", "event": {"user": "ann"}}'


@pytest.fixture
def web(start_web):
    web = start_web(RULES, f'token = "{TOKEN}"\n')
    web.daemon.send(event="sent", user="ann")
    return web


def post(web, body, authorization=f"Bearer {TOKEN}"):
    return web.request("/feedback", "POST", body, Authorization=authorization)


def limits(web):
    return {row["key"]: row["limit"] for row in web.daemon.json("list")}


def test_verdicts_move_the_limit(web):
    answer = post(web, SPAM)
    assert (answer.status, answer.json) == (200, {"keys_changed": 1})
    assert limits(web) == {"ann": 50}
    for _ in range(2):
        post(web, SPAM.replace(b"spam", b"ham"), f"bearer  {TOKEN}")
    assert limits(web) == {"ann": 200}
    assert post(web, b'{"verdict": "ham", "event": {}}').json == {"keys_changed": 0}


def test_feedback_is_off_without_a_token(start_web):
    assert post(start_web(RULES), SPAM, "Bearer ").status == 403


def test_a_wrong_token_changes_nothing(web):
    assert web.request(f"/feedback?token={TOKEN}", "POST", SPAM).status == 401
    for wrong in ("Bearer", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}é"):
        answer = post(web, SPAM, wrong)
        assert (answer.status, answer.headers["www-authenticate"]) == (401, "Bearer")
    assert limits(web) == {"ann": 100}
    assert TOKEN not in web.daemon.log + web.daemon.ctl("status", "--json").stdout


def test_a_reload_changes_the_token(web):
    web.daemon.reload(RULES + web.http_table + f'token = "new-{TOKEN}"\n')
    assert post(web, SPAM).status == 401
    assert post(web, SPAM, f"Bearer new-{TOKEN}").status == 200


def test_bad_input_is_named_and_changes_nothing(web):
    def spam(event):
        return json.dumps({"verdict": "spam", "event": event})

    for body, complaint in (
        ("", "not JSON"),
        ("verdict=spam", "not JSON"),
        ("[" * 50_000, "not JSON"),
        ("[]", '"ham" or "spam"'),
        ('{"verdict": ["spam"], "event": {"user": "ann"}}', '"ham" or "spam"'),
        (spam(None), "must be a map"),
        (spam({"user": {"name": "ann"}}), "the field user"),
        (spam({"user": "ann", "event": 7}), "name must be text"),
        (spam({"user": "\ud800"}), "surrogate"),
        (spam(dict.fromkeys(range(MAX_FIELDS + 1), "")), f"more than {MAX_FIELDS} fields"),
    ):
        answer = post(web, body)
        assert answer.status == 400, body[:80]
        assert complaint in answer.json["error"]
    assert limits(web) == {"ann": 100}
    assert "error" not in web.daemon.log


def test_the_body_may_have_its_limit_and_no_more(web):
    assert post(web, SPAM.ljust(MAX_BODY_BYTES + 1)).status == 413
    assert post(web, SPAM.ljust(MAX_BODY_BYTES)).status == 200
    assert limits(web) == {"ann": 50}


def test_a_byte_order_mark_and_chunks(web):
    assert post(web, iter([b"\xef\xbb\xbf", SPAM[:9], SPAM[9:]])).json == {"keys_changed": 1}


def test_bytes_that_are_not_utf8_find_the_key_that_other_sources_gave(web):
    web.daemon.send(event="sent", user="j\udcf6rg")
    assert post(web, SPAM.replace(b"ann", b"j\xf6rg")).status == 200
    assert limits(web) == {"ann": 100, "j\\xf6rg": 50}


def test_a_client_that_waits_for_permission_gets_it(web):
    head = (
        f"POST /feedback HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
        f"Expect: 100-continue\r\nContent-Length: {len(SPAM)}\r\n\r\n"
    )
    peer = socket.create_connection(("127.0.0.1", web.port), timeout=30)
    with peer, peer.makefile("rb") as answer:
        peer.sendall(head.encode())
        assert answer.readline().startswith(b"HTTP/1.1 100")
        peer.sendall(SPAM)
        assert b"HTTP/1.1 200 OK" in answer.read()
