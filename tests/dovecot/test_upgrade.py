"""Dovecot refuses a plugin that was built for another version. Mail must flow all the same."""

import contextlib

import pytest

from tests.dovecot.clients import ANN, Imap, Lmtp
from tests.dovecot.scripted_daemon import watch
from tests.servers.dovecot import CHANGED_API, Dovecot, age, build_plugin


@pytest.fixture
def dovecot(folder, version, scripted):
    scripted.watch(watch("imap_command_finished"), delay_ms=10)
    dovecot = Dovecot(folder / "dovecot", scripted.socket, version=version)
    dovecot.use_own_modules()
    return dovecot


def our_modules(dovecot):
    return {path: path.read_bytes() for path in dovecot.module_dir.rglob("*throttle*.so")}


def upgrade(dovecot):
    for module in our_modules(dovecot):
        age(module)


def rebuild(dovecot, *flags, **environment):
    environment.setdefault("CFLAGS", "-O0")
    environment.setdefault("THROTTLED_BUILD_SECONDS", "250")  # the machine may be very busy
    return build_plugin(dovecot.version, dovecot.module_dir, *flags, **environment)


def delay_in_a_working_session(dovecot):
    stored = len(dovecot.messages(ANN))
    dovecot.log_path.write_text("")
    with dovecot, contextlib.closing(Lmtp(dovecot)) as lmtp:
        lmtp.deliver(ANN)
        with contextlib.closing(Imap(dovecot)) as imap:
            delay = imap.ok("NOOP").throttled
    assert len(dovecot.messages(ANN)) == stored + 1
    return delay


def test_only_a_stale_plugin_is_rebuilt(dovecot):
    before = our_modules(dovecot)
    result = rebuild(dovecot, "--if-stale")
    assert (result.returncode, result.stdout, our_modules(dovecot)) == (0, "", before)

    upgrade(dovecot)
    assert rebuild(dovecot, "--if-stale").returncode == 0
    assert delay_in_a_working_session(dovecot) == 0.01


def test_a_placeholder_serves_until_the_plugin_builds_again(dovecot):
    upgrade(dovecot)
    for _ in range(2):
        result = rebuild(dovecot, "--if-stale", CFLAGS=CHANGED_API)
        assert result.returncode == 1
        assert "does not compile" in result.stderr
        assert "is now a placeholder: mail flows" in result.stderr
    assert not delay_in_a_working_session(dovecot)
    assert "Warning: throttle: this is a placeholder" in dovecot.log

    assert rebuild(dovecot, "--if-stale").returncode == 0
    assert delay_in_a_working_session(dovecot) == 0.01


def test_a_failed_build_keeps_a_plugin_that_works(dovecot):
    before = our_modules(dovecot)
    result = rebuild(dovecot, CFLAGS=CHANGED_API)
    assert (result.returncode, our_modules(dovecot)) == (1, before)
    assert "placeholder" not in result.stderr


def test_without_a_compiler_the_way_out_is_named(dovecot):
    upgrade(dovecot)
    (dovecot.module_dir / "throttle/placeholder.so").unlink(missing_ok=True)
    result = rebuild(dovecot, "--if-stale", CC="absent-cc")
    assert result.returncode == 1
    assert "install the packages gcc" in result.stderr
    assert "take throttle out of its mail_plugins" in result.stderr
