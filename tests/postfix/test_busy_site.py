"""One account with many connections under `delay`, and forwarded mail."""

import contextlib
import re
import select

from tests.postfix.test_smtp import ANN, BOB, codes, rule, send, submit
from tests.servers.dovecot import PASSWORD
from tests.servers.process import REPOSITORY, wait_until


def test_an_account_that_is_delayed_leaves_processes_for_the_others(start_mail_system):
    """Twelve processes stand for Postfix's hundred, and the account tries fourteen connections."""
    system = start_mail_system(
        "max_waiting_per_key = 4\n" + rule("t", "postfix_rcpt", 1, "delay", 'delay_step = "60s"'),
        "default_process_limit = 12\n",
    )
    assert codes(send(system)) == [250]
    with contextlib.ExitStack() as open_sessions:
        waiting = []
        for number in range(2, 6):
            waiting.append(system.postfix.connect(ANN))
            open_sessions.callback(waiting[-1].close)
            waiting[-1].mail(ANN)
            waiting[-1].putcmd("RCPT TO:<cy@example.net>")
            wait_until(lambda n=number: system.daemon.counts()["t", ANN, 0] == n, "the delay")
        assert [codes(send(system)) for _ in range(10)] == [[450]] * 10
        assert codes(send(system, user=BOB)) == [250]
        assert select.select([session.sock for session in waiting], [], [], 0)[0] == []
    assert system.daemon.counts() == {("t", ANN, 0): 5, ("t", BOB, 0): 1}


def test_the_manuals_recipe_for_forwarded_mail(start_mail_system):
    page = (REPOSITORY / "docs/postfix.md").read_text()
    recipe = re.search(r"### Forwarded mail.*?```toml\n(.*?)```", page, re.S)[1]
    system = start_mail_system(
        recipe.replace('"1h"', '"1h", align = "first-use"') + rule("by_login", "postfix_rcpt", 9),
        "virtual_alias_maps = inline:{alias@example.org=far@example.net}\n",
    )
    with system.postfix.connect() as session:
        session.docmd("XCLIENT ADDR=192.0.2.1")
        session.ehlo()
        session.login(ANN, PASSWORD)
        assert codes([submit(session, [BOB, "alias@example.org"])]) == [250]
    wait_until(lambda: "far@example.net" in str(system.postfix.queued()), "the alias")
    # As Sieve's redirect does through its submission_host.
    assert codes(send(system, user=None, recipients=["bob@example.net"])) == [250]
    assert system.daemon.counts() == {
        ("by_login", ANN, 0): 2,
        ("by_sender", ANN, 0): 2,
        ("forwarded", "bob@example.net", 0): 1,
    }
