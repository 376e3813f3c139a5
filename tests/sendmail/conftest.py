import contextlib
import json
from types import SimpleNamespace

import pytest

from tests.servers.local_mail import LocalPostfix


class Site(SimpleNamespace):
    """A Postfix and its daemon."""

    def ctl(self, *arguments, **options):
        return self.daemon.ctl(*arguments, "--postfix-config", self.postfix.config_dir, **options)

    def json(self, *arguments):
        return json.loads(self.ctl(*arguments, "--json").stdout)

    def held(self, key):
        return self.ctl("held", key).stdout.split()

    def summary(self):
        return {(row["key"], row["action"]): row["messages"] for row in self.json("held")}

    def release_due(self):
        return self.json("release", "--due")["released"]

    def new_window(self, key):
        self.daemon.ctl("reset", key)
        return self.release_due()

    def reload(self, rules):
        self.daemon.reload(self.postfix.daemon_settings + rules)


@pytest.fixture
def postfix(folder):
    """Not started yet."""
    return LocalPostfix(folder / "postfix")


@pytest.fixture
def start_site(postfix, start_daemon):
    with contextlib.ExitStack() as running:

        def start(rules, main_cf="", **options):
            daemon = start_daemon(postfix.daemon_settings + rules)
            running.callback(postfix.stop)
            postfix.configure(main_cf, **options).start()
            return Site(postfix=postfix, daemon=daemon)

        yield start
