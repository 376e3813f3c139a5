"""A command's byte counts are complete and its own, however the client talks."""

import pytest

from tests.dovecot.clients import ANN, Imap, Lmtp, Pop3, message
from tests.dovecot.scripted_daemon import watch

# More than the socket buffers hold, so that Dovecot has to write it in many steps.
LARGE = 12_000_000
SMALL = 2000
# The reported size of a tagged reply leaves out the timings that Dovecot appends.
TIMINGS = len(" (0.001 + 0.000 + 0.001 secs).")


@pytest.fixture
def dovecot(scripted, start_dovecot, connect):
    """Ann has a large message and a small one."""
    fields = ["cmd_name", "cmd_tag", "net_in_bytes", "net_out_bytes"]
    scripted.watch(watch("imap_command_finished", fields), watch("pop3_command_finished", fields))
    compress = "protocol imap {\n  mail_plugins = $mail_plugins imap_zlib\n}\n"
    dovecot = start_dovecot(scripted.socket, {"2.3": compress})
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN, body=message(LARGE))
    lmtp.deliver(ANN, body=message(SMALL))
    return dovecot


@pytest.mark.parametrize("transport", ["plain", "tls", "compress", "tls+compress"])
def test_imap_transfers(scripted, dovecot, connect, transport):
    imap = connect(Imap, dovecot, tls="tls" in transport)
    imap.ok("SELECT INBOX")
    if "compress" in transport:
        imap.compress()

    before = imap.received
    assert imap.ok("FETCH 1 BODY[]").bodies[0].endswith(message(LARGE))
    assert scripted.events[-1]["net_out_bytes"] == pytest.approx(
        imap.received - before, abs=TIMINGS
    )

    imap.append(message(500_000))
    assert scripted.events[-1]["net_in_bytes"] == pytest.approx(len(message(500_000)), abs=40)

    imap.pipeline("FETCH 2 BODY[]", "CAPABILITY", "FETCH 1 BODY[]", "UID FETCH 2 BODY[]", "NOOP")
    sizes = {event["cmd_tag"]: event["net_out_bytes"] for event in scripted.events[-5:]}
    expected = {"p0": SMALL, "p1": 0, "p2": LARGE, "p3": SMALL, "p4": 0}
    assert sizes == pytest.approx(expected, abs=900)

    small = [event for event in scripted.events if event["cmd_name"] != "APPEND"]
    assert all(0 < event["net_in_bytes"] < 30 for event in small), small
    assert ("COMPRESS" in {event["cmd_name"] for event in small}) == ("compress" in transport)


def test_idle_pays_for_the_news_that_it_brings(scripted, dovecot, connect):
    imap = connect(Imap, dovecot)
    imap.ok("SELECT INBOX")
    before = imap.received
    imap.send(b"i IDLE\r\n")
    assert imap.line() == "+ idling"
    connect(Lmtp, dovecot).deliver(ANN)
    while imap.line() != "* 3 EXISTS":
        pass
    imap.send(b"DONE\r\n")
    timings = len(imap.reply().text) - len("OK Idle completed.")
    assert scripted.events[-1]["cmd_name"] == "IDLE"
    assert scripted.events[-1]["net_out_bytes"] == imap.received - before - timings
    assert scripted.events[-1]["net_in_bytes"] == pytest.approx(len("i IDLE\r\nDONE\r\n"), abs=2)


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_pipelined_pop3_downloads(scripted, dovecot, connect, tls):
    pop3 = connect(Pop3, dovecot, tls=tls)
    pop3.command("STAT")
    pop3.send(b"RETR 2\r\nRETR 1\r\nNOOP\r\nRETR 2\r\n")
    sizes = []
    for multiline in (True, True, False, True):
        before = pop3.received
        pop3.reply(multiline)
        sizes.append(pop3.received - before)
    events = scripted.wait_for_events(5)[1:]
    assert sizes[1] > LARGE
    assert [event["net_out_bytes"] for event in events] == sizes
    assert [event["net_in_bytes"] for event in events] == [8, 8, 6, 8]


@pytest.mark.parametrize(
    ("kind", "first", "download"),
    [(Imap, "SELECT INBOX", b"a FETCH 1 BODY[]\r\n"), (Pop3, "STAT", b"RETR 1\r\n")],
    ids=["imap", "pop3"],
)
def test_hanging_up_in_a_download_is_charged(scripted, dovecot, connect, kind, first, download):
    client = connect(kind, dovecot)
    client.command(first)
    client.send(download)
    client.read(1_000_000)
    client.close()
    [_, event] = scripted.wait_for_events(2)
    assert 1_000_000 <= event["net_out_bytes"] < LARGE + 1000
