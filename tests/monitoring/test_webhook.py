"""The webhook, against a mock on loopback."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trio

from tests.servers.process import free_port, wait_until
from throttled.daemon import webhook
from throttled.daemon.webhook import MAX_WAITING, Webhook
from throttled_client import Client

SECRET = "/hooks/s3cret?key=s3cret"
RULES = """
[throttle.outbound]
filter = "event=sent"
action = "defer"
buckets = [{ max_count = 1, expire = "3650d" }]
"""


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        mock = self.server
        mock.paths.append(self.path)
        mock.alerts.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
        match mock.script.pop(0) if mock.script else 204:
            case "hang":
                mock.ending.wait()
            case "drip":
                with contextlib.suppress(OSError):
                    while not mock.ending.wait(0.02):
                        self.wfile.write(b"H")
            case "echo":
                self.wfile.write(self.requestline.encode() + b"\r\n")
            case status:
                self.send_response(status, self.path)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def mock(monkeypatch):
    """Its `script` says how it answers each request; after that it answers 204."""
    monkeypatch.setattr("socket.getfqdn", lambda name: name)
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.paths, server.alerts, server.script, server.ending = [], [], [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}{SECRET}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.ending.set()
        server.shutdown()


def report(web, *users):
    with Client(str(web.daemon.socket), timeout=30) as client:
        return [client.report({"event": "sent", "user": user}).action for user in users]


def with_webhook(url, rules=RULES):
    return f'[alerts]\nwebhook = "{url}"\n{rules}'


def test_an_account_that_is_refused_500_times_causes_one_alert(start_web, mock):
    web = start_web(with_webhook(mock.url))
    assert report(web, *["ann"] * 501, "bob", "bob").count("defer") == 501
    # Alerts are posted in order, so a second one for ann would come before bob's.
    wait_until(lambda: len(mock.alerts) >= 2, "the alerts")
    assert [alert["key"] for alert in mock.alerts] == ["ann", "bob"]
    assert mock.paths == [SECRET] * 2
    expected = {"throttle": "outbound", "limit": 1, "action": "defer", "shadow": False}
    assert mock.alerts[0].items() >= expected.items()
    assert sum("key=ann" in line for line in web.daemon.log.splitlines()) == 1
    assert len(web.daemon.log.splitlines()) < 10


def test_the_next_window_has_its_own_alert(start_web, mock):
    web = start_web(with_webhook(mock.url, RULES.replace("3650d", "1s")))
    wait_until(lambda: report(web, "ann", "ann") and len(mock.alerts) >= 2, "the second alert")
    first, second = mock.alerts[:2]
    assert first["time"] < second["time"]


def test_a_hung_webhook_holds_up_no_decision_and_no_stop(start_web, mock):
    mock.script = ["hang"] * 100
    web = start_web(with_webhook(mock.url))
    report(web, "ann", "ann")
    wait_until(lambda: mock.alerts, "the request")
    users = [f"user{n}" for n in range(MAX_WAITING + 100) for _ in range(2)]
    assert report(web, *users) == ["allow", "defer"] * (MAX_WAITING + 100)
    assert len(mock.alerts) < 100
    assert web.value("webhook_failures_total") >= 99
    assert web.daemon.stop() == 0
    assert "an alert is dropped" in web.daemon.log


def test_failures_are_counted_and_logged_without_the_secret(start_web, mock):
    mock.script = [404, 302, "echo"]
    web = start_web('[log]\nlevel = "debug"\n' + with_webhook(mock.url))
    assert report(web, *"aabbccdd") == ["allow", "defer"] * 4
    wait_until(lambda: len(mock.alerts) == 4, "the alerts")
    assert web.value("webhook_failures_total") == 3
    assert mock.paths == [SECRET] * 4
    assert "cannot post to 127.0.0.1: HTTP status 404" in web.daemon.log
    assert "s3cret" not in web.daemon.log + web.daemon.ctl("status", "--json").stdout


async def deliver(url, keys, until):
    hook = Webhook()
    hook.url = url
    for key in keys:
        hook.post_later({"key": key})
    async with trio.open_nursery() as nursery:
        nursery.start_soon(hook.run)
        await trio.to_thread.run_sync(wait_until, lambda: until(hook), "the delivery")
        nursery.cancel_scope.cancel()
    return hook


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(webhook, "_PAUSES_BEFORE_ATTEMPTS", (0, 0, 0))
    monkeypatch.setattr(webhook, "_TIMEOUT", 1)


@pytest.mark.parametrize(
    ("script", "attempts", "failures"),
    [([503], 2, 0), ([503] * 3, 3, 1), (["hang"], 1, 1), (["drip"], 1, 1)],
)
async def test_only_a_refused_alert_is_sent_again_and_the_next_follows(
    mock, impatient, caplog, script, attempts, failures
):
    mock.script = list(script)
    hook = await deliver(mock.url, ["ann", "bob"], lambda _: {"key": "bob"} in mock.alerts)
    assert [alert["key"] for alert in mock.alerts] == ["ann"] * attempts + ["bob"]
    assert hook.failures == failures
    assert "s3cret" not in caplog.text


async def test_a_closed_port_is_logged_without_the_secret(impatient, caplog):
    await deliver(f"http://127.0.0.1:{free_port()}{SECRET}", ["ann"], lambda hook: hook.failures)
    assert "Connection refused" in caplog.text
    assert "s3cret" not in caplog.text


async def test_a_url_as_people_paste_it(mock):
    url = f"http://127.0.0.1:{mock.server_port}/büro/a b/%2F?to=x&y=1"
    await deliver(url, ["ann"], lambda hook: mock.alerts or hook.failures)
    assert mock.paths == ["/b%C3%BCro/a%20b/%2F?to=x&y=1"]
