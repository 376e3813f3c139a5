import contextlib
from types import SimpleNamespace

import pytest

from tests.servers.dovecot import DAEMON_SETTINGS, Dovecot
from tests.servers.postfix import Postfix


@pytest.fixture
def start_mail_system(folder, start_daemon):
    """Postfix, with SASL and delivery through Dovecot, both under one daemon."""
    with contextlib.ExitStack() as running:

        def start(rules, main_cf="", **options):
            postfix = Postfix(folder / "postfix")
            daemon = start_daemon(
                DAEMON_SETTINGS + options.pop("settings", postfix.daemon_settings) + rules
            )
            dovecot = running.enter_context(
                Dovecot(folder / "dovecot", daemon.socket, auth_socket=postfix.auth_socket)
            )
            running.callback(postfix.stop)
            postfix.configure(main_cf, dovecot, **options).start()
            return SimpleNamespace(postfix=postfix, dovecot=dovecot, daemon=daemon)

        yield start
