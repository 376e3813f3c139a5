"""`distinct` and `country` for the events of a real Dovecot."""

from tests.counting.countries import write_database
from tests.dovecot.clients import ANN, Imap
from tests.dovecot.conftest import connect, start_both, start_dovecot

__all__ = ["connect", "start_both", "start_dovecot"]


def test_a_third_mailbox_from_one_country_is_delayed_once(start_both, connect, folder):
    database = write_database(folder / "geo.mmdb", {"127.0.0.0/8": {"country_code": "DE"}})
    daemon, dovecot = start_both(f"""
        [geoip]
        database = "{database}"
        [throttle.mailboxes]
        filter = "event=imap_command_finished AND cmd_name=STATUS AND country=DE"
        distinct = "cmd_args"
        delay_step = "200ms"
        buckets = [{{ max_count = 2, expire = "1d", align = "rolling" }}]
    """)
    imap = connect(Imap, dovecot)
    for mailbox in "abc":
        imap.ok(f"CREATE {mailbox}")
    delays = [imap.ok(f"STATUS {mailbox} (MESSAGES)").throttled for mailbox in "abacc"]
    assert delays == [0, 0, 0, 0.2, 0]
    assert daemon.counts() == {("mailboxes", ANN, 0): 3}
