import socket
import subprocess

from tests.servers.process import free_port, require, wait_until

RULES = """
[throttle.refusing]
filter = "event=sent"
action = "defer"
buckets = [{ max_count = 2, expire = "3650d" }]

[throttle.watching]
filter = "event=sent"
action = "reject"
shadow = true
buckets = [{ max_count = 1, expire = "3650d" }]

[throttle.slowing]
filter = "event=read"
delay_step = "1500ms"
buckets = [{ max_count = 1, expire = "3650d" }]
"""


def decisions(web):
    return {
        (s.labels["throttle"], s.labels["action"], s.labels["shadow"]): s.value
        for s in web.samples()
        if s.name == "throttled_decisions_total"
    }


def test_promtool_accepts_the_metrics_and_they_name_no_user(start_web):
    promtool = require("promtool", "prometheus")
    web = start_web(RULES)
    before = [(sample.name, sample.labels) for sample in web.samples()]
    for event in ("sent", "sent", "sent", "read", "read"):
        web.daemon.send(event=event, user="ann@example.org", remote_ip="192.0.2.7")
    answer = web.request("/metrics")
    result = subprocess.run([promtool, "check", "metrics"], input=answer.body, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    assert answer.headers["content-type"].startswith("text/plain; version=0.0.4")
    assert [(sample.name, sample.labels) for sample in web.samples()] == before
    assert b"example.org" not in answer.body
    assert b"192.0.2.7" not in answer.body


def test_the_values_follow_the_decisions(start_web):
    web = start_web(RULES)
    assert set(decisions(web).values()) == {0}
    for event in ("sent", "sent", "sent", "read", "read", "read", "other"):
        web.daemon.send(event=event, user="ann")
    web.daemon.ctl("explain", "event=read", "user=ann")
    assert decisions(web) == {
        ("refusing", "allow", "false"): 2,
        ("refusing", "defer", "false"): 1,
        ("watching", "allow", "true"): 1,
        ("watching", "reject", "true"): 2,
        ("slowing", "allow", "false"): 1,
        ("slowing", "delay", "false"): 2,
    }
    assert web.value("events_total") == web.value("decision_seconds_count") == 7
    assert web.value("decision_seconds_sum") > 0
    assert web.value("delay_seconds_sum") == 1.5 + 3
    bounds = ("1.0", "2.0", "5.0", "+Inf")
    assert [web.value("delay_seconds_bucket", le=bound) for bound in bounds] == [0, 1, 2, 2]
    assert web.value("live_keys") == 3
    assert (web.value("store_up"), web.value("store_errors_total")) == (1, 0)


def test_blocks_connections_and_dropped_keys(start_web):
    web = start_web("max_keys = 1\n" + RULES)
    web.daemon.ctl("block", "eve")
    for user in ("eve", "ann", "bob"):
        web.daemon.send(event="read", user=user)
    assert (web.value("interventions"), web.value("blocked_events_total")) == (1, 1)
    assert (web.value("max_keys"), web.value("live_keys")) == (1, 1)
    assert web.value("keys_dropped_total") == 1
    with socket.socket(socket.AF_UNIX) as worker:
        worker.connect(str(web.daemon.socket))
        wait_until(lambda: web.value("connections", source="workers") == 1, "the connection")
        assert web.value("connections", source="postfix") == 0


def test_a_failed_reload_shows_and_a_good_one_keeps_the_counts(start_web):
    web = start_web(RULES)
    web.daemon.send(event="read", user="ann")
    before = decisions(web)
    web.daemon.configure("[throttle")
    web.daemon.ctl("reload", check=False)
    assert web.value("config_ok") == 0
    web.daemon.reload(RULES + web.http_table)
    assert (web.value("config_ok"), decisions(web)) == (1, before)


def test_a_failing_store_shows_while_decisions_go_on(start_web):
    web = start_web(f'[store]\nurl = "redis://127.0.0.1:{free_port()}/0"\n' + RULES)
    assert web.daemon.send(event="sent", user="ann")["action"] == "allow"
    assert web.value("store_up") == 0
    assert web.value("store_errors_total") > 0
    answer = web.request("/healthz")
    assert (answer.status, answer.json) == (200, {"status": "degraded"})
