"""`[geoip]` gives events the field `country`."""

import gzip
import socket

import pytest

from tests.counting.countries import write_database
from tests.rig import Rig, load
from tests.servers.process import wait_until
from throttled.config.geoip import CountryFile
from throttled.config.loader import ConfigError
from throttled.rules.watches import rules_for_workers


@pytest.fixture
def database(folder):
    return write_database(folder / "countries.mmdb")


def config(database, event_filter="event=e", limit=5, more='distinct = "country"'):
    return f"""
        [geoip]
        database = "{database}"
        [throttle.t]
        filter = "{event_filter}"
        action = "reject"
        buckets = [{{ max_count = {limit}, expire = "1d", align = "rolling" }}]
        {more}
    """


def test_a_sixth_country_is_refused_and_the_owner_still_sends(start_daemon, database):
    more = 'distinct = "country"\n[postfix]\nlisten = ["unix:policy"]'
    daemon = start_daemon(config(database, "event=postfix_message", more=more))
    messages = iter(range(10**6))

    def reply_to(address):
        request = "request=smtpd_access_policy\nprotocol_state=RCPT\nsasl_username=ann\n"
        request += f"recipient=bob@example.org\nclient_address={address}\n"
        with socket.socket(socket.AF_UNIX) as peer:
            peer.settimeout(30)
            peer.connect(str(daemon.base_dir / "policy"))
            peer.sendall(f"{request}instance={next(messages)}\n\n".encode())
            return peer.recv(1000).decode().removeprefix("action=").split()[0]

    assert [reply_to(f"192.0.2.{n}") for n in range(6)] == ["DUNNO"] * 5 + ["554"]
    assert [reply_to(a) for a in ("2001:db8:5::1", "192.0.2.0", "10.0.0.1")] == [
        "554",
        "DUNNO",
        "DUNNO",
    ]
    assert daemon.counts() == {("t", "ann", 0): 5}
    said = daemon.ctl("explain", "event=postfix_message", "user=ann", "remote_ip=10.0.0.1").stdout
    assert "the GeoIP database does not know its address" in said

    database.write_bytes(b"half a download")
    wait_until(lambda: "the old GeoIP database stays in force" in daemon.log, "the complaint")
    assert "countries.mmdb is not a whole" in daemon.ctl("status", check=False).stdout
    assert [reply_to(a) for a in ("2001:db8:5::2", "2001:db8::2")] == ["554", "DUNNO"]
    write_database(database, {"192.0.2.5/32": {"country": {"iso_code": "DE"}}})
    wait_until(lambda: reply_to("192.0.2.5") == "DUNNO", "the new database")


async def test_a_filter_on_the_country_skips_unknown_addresses(database):
    rig = Rig(config(database, "event=e AND NOT country=de", 1, ""))
    for address, second in (
        ("192.0.2.0", "allow"),
        ("10.0.0.1", "allow"),
        ("", "allow"),
        ("::ffff:192.0.2.1", "reject"),
    ):
        assert await rig.actions(2, user=f"at {address}", remote_ip=address) == ["allow", second]
    assert await rig.actions(2, user="bob", country="FR") == ["allow", "reject"]


async def test_no_address_is_looked_up_unless_a_rule_for_the_event_reads_it(database, monkeypatch):
    asked = []
    monkeypatch.setattr(CountryFile, "country_of", lambda _, address: asked.append(address))
    other = 'distinct = "country"\n[throttle.other]\nfilter = "event=f"\nbuckets = [{ rate = 1 }]'
    rig = Rig(config(database, more=other))
    await rig.send("f", user="ann", remote_ip="192.0.2.1")
    await rig.send("e", user="ann", remote_ip="192.0.2.2")
    assert asked == ["192.0.2.2"]


def test_workers_report_the_address_and_do_not_judge_the_country(database):
    (watch,) = rules_for_workers(load(config(database, "event=e AND country=DE")).ruleset)[
        "watches"
    ]
    assert "remote_ip" in watch["fields"]
    assert watch["when"] is True


@pytest.mark.parametrize("record", [{"country_code": "de"}, {"country": "DE"}])
def test_other_publishers_records(folder, record):
    file = CountryFile(write_database(folder / "other.mmdb", {"192.0.2.0/24": record}))
    assert [file.country_of(text) for text in ("192.0.2.9", "::1", "a\0b", "")] == [
        "DE",
        "",
        "",
        "",
    ]


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda path: path.unlink(), "No such file"),
        (lambda path: path.unlink() or path.mkdir(), "is not a file"),
        (lambda path: path.write_bytes(b""), "not a whole .mmdb file"),
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "not a whole .mmdb file"),
        (lambda path: path.write_bytes(gzip.compress(path.read_bytes())), "unpack it"),
        (lambda path: write_database(path, {"192.0.2.0/24": {"asn": 1}}), "has no countries"),
    ],
)
def test_a_database_that_cannot_be_used(database, spoil, problem):
    spoil(database)
    with pytest.raises(ConfigError, match=f"geoip.database: .*{problem}"):
        load(config(database))


def test_warnings_of_a_database_or_a_country_alone(database):
    (warning,) = load(config(database, more="")).warnings
    assert "no throttle reads `country`" in warning
    (warning,) = load(
        config(database, "event=imap_command_finished").partition('mmdb"')[2]
    ).warnings
    assert "[geoip]" in warning
