"""Doctor beside Postfix. Its verdict is held against what a real message does."""

import os

import pytest

from tests.doctor.report import throttle
from tests.servers.daemon import Daemon
from tests.servers.process import free_port

PER_IP = 'type = "ip"'
RCPT = throttle("recipients", "postfix_rcpt", PER_IP)
DATA = throttle("messages", "postfix_data", PER_IP)
ONLY_RCPT = "smtpd_data_restrictions =\nsmtpd_end_of_data_restrictions =\n"
UNHOOKED = ONLY_RCPT + "smtpd_recipient_restrictions =\n"


@pytest.fixture
def set_up(start_daemon, postfix):
    """Starts the daemon, and configures Postfix."""

    def start(throttles, config="", **options):
        postfix.configure(config, **options)
        return start_daemon(postfix.daemon_settings + throttles)

    return start


@pytest.fixture
def without_postconf(monkeypatch):
    monkeypatch.setattr("throttled.ctl.doctor.postfix.find_program", lambda name: None)


def counted_in_a_real_message(daemon, postfix, recipients=2):
    if postfix.process is None:
        postfix.start()
    with postfix.connect() as session:
        to = [f"user{n}@example.org" for n in range(recipients)]
        session.sendmail("ann@example.org", to, "Subject: hello\r\n\r\n")
    return {entry["name"] for entry in daemon.json("status")["throttles"] if entry["matched"]}


def edit_master(postfix, old, new):
    master = postfix.config_dir / "master.cf"
    assert old in master.read_text()
    master.write_text(master.read_text().replace(old, new))
    os.utime(master, (1, 1))


def add_service(postfix, name, *overrides):
    options = "".join(f"\n  -o {override}" for override in overrides)
    edit_master(postfix, "\ncleanup", f"\n{name} inet n - y - - smtpd{options}\ncleanup")


def test_the_shipped_snippet_is_clean(set_up, postfix, doctor):
    daemon = set_up(RCPT + DATA)
    assert counted_in_a_real_message(daemon, postfix, 25) == {"recipients", "messages"}
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {}
    passed = set(report.checks("ok", area="postfix"))
    assert passed == {"postfix_hook", "postfix_access", "postfix_traffic"}


@pytest.mark.parametrize("host", ["127.0.0.1", "[127.0.0.1]", "localhost"])
def test_a_hook_over_tcp_is_clean(start_daemon, postfix, doctor, host):
    port = free_port()
    postfix.configure(address=f"inet:{host}:{port}")
    daemon = start_daemon(f'[postfix]\nlisten = ["inet:127.0.0.1:{port}"]\n' + RCPT)
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {}
    assert "ask at RCPT, DATA, END-OF-MESSAGE and VRFY" in report.text("postfix_hook")


def test_postfix_is_not_hooked(set_up, postfix, doctor):
    daemon = set_up(RCPT, UNHOOKED)
    assert counted_in_a_real_message(daemon, postfix) == set()
    assert doctor(daemon, postfix=postfix).problems() == {"postfix_hook": "error"}


def test_another_policy_server_is_not_taken_for_the_daemon(set_up, postfix, doctor):
    report = doctor(set_up(RCPT, address="unix:private/greylist"), postfix=postfix)
    assert report.problems() == {"postfix_hook": "error"}
    assert "It asks only unix:private/greylist" in report.text("postfix_hook")


def test_the_daemon_has_no_socket_for_postfix(start_daemon, postfix, doctor):
    report = doctor(start_daemon(RCPT), postfix=postfix.configure())
    assert report.problems("postfix") == {"postfix_listen": "error"}


def test_a_rule_needs_data_but_postfix_is_hooked_only_at_rcpt(set_up, postfix, doctor):
    daemon = set_up(RCPT + DATA, ONLY_RCPT)
    assert counted_in_a_real_message(daemon, postfix) == {"recipients"}
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {"postfix_stage": "error", "never_matched": "warning"}
    assert "the throttle messages can never match" in report.text("postfix_stage")
    assert "to smtpd_data_restrictions" in report.text("postfix_stage")


def test_the_configs_alone_show_a_missing_stage(folder, postfix, doctor):
    daemon = Daemon(folder / "daemon", postfix.daemon_settings + DATA)
    report = doctor(daemon, postfix=postfix.configure(ONLY_RCPT))
    assert report.problems() == {"daemon": "error", "postfix_stage": "error"}
    assert "postfix_access" in report.checks("skipped")


def test_traffic_alone_shows_a_missing_stage(set_up, postfix, doctor, without_postconf):
    daemon = set_up(RCPT + DATA, ONLY_RCPT)
    assert "has not asked" in doctor(daemon).text("postfix_traffic")
    counted_in_a_real_message(daemon, postfix)
    report = doctor(daemon)
    assert report.checks("ok", "skipped", "warning", "error", area="postfix") == {
        "postfix": "skipped",
        "postfix_traffic": "warning",
    }
    assert "2 requests, but none at DATA" in report.text("postfix_traffic")
    assert "to smtpd_data_restrictions" in report.text("postfix_traffic")


def test_traffic_alone_shows_a_right_hook(set_up, postfix, doctor, without_postconf):
    daemon = set_up(RCPT + DATA)
    counted_in_a_real_message(daemon, postfix)
    report = doctor(daemon)
    assert report.problems() == {}
    assert "postfix_traffic" in report.checks("ok")


def test_traffic_belies_a_config_that_postfix_has_not_loaded(set_up, postfix, doctor):
    daemon = set_up(RCPT + DATA, ONLY_RCPT)
    counted_in_a_real_message(daemon, postfix, 25)
    report = doctor(daemon, postfix=postfix.configure())
    assert report.problems("postfix") == {"postfix_traffic": "warning"}


@pytest.mark.parametrize(("delay_reject", "works"), [("yes", False), ("no", True)])
def test_early_lists_ask_at_rcpt_unless_told_otherwise(
    set_up, postfix, doctor, delay_reject, works
):
    daemon = set_up(
        throttle("senders", "postfix_mail", PER_IP),
        f"smtpd_sender_restrictions = $throttled_policy\nsmtpd_delay_reject = {delay_reject}\n",
    )
    assert bool(counted_in_a_real_message(daemon, postfix)) == works
    report = doctor(daemon, postfix=postfix)
    assert report.problems("postfix") == ({} if works else {"postfix_stage": "error"})
    assert works or "smtpd_delay_reject = no" in report.text("postfix_stage")


@pytest.mark.parametrize(
    ("config", "works"),
    [
        (UNHOOKED + "smtpd_client_restrictions = $throttled_policy\n", True),
        ("smtpd_restriction_classes = limit\nlimit = $throttled_policy\n"
         "smtpd_recipient_restrictions = limit, permit\n", True),
        ("smtpd_recipient_restrictions = $throttled_policy, permit_mynetworks\n", True),
        ("smtpd_recipient_restrictions = permit_mynetworks, $throttled_policy\n"
         "smtpd_sender_restrictions = $throttled_policy\n", True),
        ("smtpd_recipient_restrictions = "
         "check_sender_access inline:{{spam.example = REJECT go away}} $throttled_policy\n", True),
        ("smtpd_recipient_restrictions = permit_mynetworks, $throttled_policy\n", False),
        ("smtpd_recipient_restrictions = permit $throttled_policy\n", False),
    ],
    ids=["early list", "class", "permit after", "another list asks", "inline table",
         "permit_* before", "permit"],
)  # fmt: skip
def test_the_order_in_a_list(set_up, postfix, doctor, config, works):
    daemon = set_up(RCPT, config)
    assert bool(counted_in_a_real_message(daemon, postfix)) == works
    report = doctor(daemon, postfix=postfix)
    if works:
        assert report.problems() == {}
    else:
        assert "smtpd_recipient_restrictions, throttled comes after permit" in report.text(
            "postfix_order"
        )


def test_a_class_that_only_an_access_table_names(set_up, postfix, doctor):
    daemon = set_up(
        RCPT,
        UNHOOKED + "smtpd_restriction_classes = limit\nlimit = $throttled_policy\n"
        "smtpd_recipient_restrictions = check_client_access static:limit\n",
    )
    assert counted_in_a_real_message(daemon, postfix) == {"recipients"}
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {}
    assert "postfix_hook" in report.checks("skipped")


@pytest.mark.parametrize(("rcpt_list", "works"), [("", False), ("$throttled_policy", True)])
def test_recipients_at_data_need_rcpt_too(set_up, postfix, doctor, rcpt_list, works):
    daemon = set_up(
        throttle("inboxes", "postfix_data", 'type = "to"'),
        f"smtpd_recipient_restrictions = {rcpt_list}\n",
    )
    assert bool(counted_in_a_real_message(daemon, postfix)) == works
    report = doctor(daemon, postfix=postfix)
    assert report.problems("postfix") == ({} if works else {"postfix_stage": "warning"})
    assert works or "to smtpd_recipient_restrictions" in report.text("postfix_stage")


@pytest.mark.parametrize(
    "override",
    ["smtpd_recipient_restrictions=permit_sasl_authenticated,reject", "throttled_policy="],
)
def test_a_service_whose_override_drops_the_hook(set_up, postfix, doctor, override):
    daemon = set_up(RCPT)
    add_service(postfix, "submission", override)
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {"postfix_service": "warning"}
    assert "The service submission does not ask at RCPT" in report.text("postfix_service")


def test_a_hook_in_master_cf_alone_counts(set_up, postfix, doctor):
    daemon = set_up(RCPT, UNHOOKED)
    hook = "{ smtpd_recipient_restrictions = $throttled_policy, permit_mynetworks }"
    edit_master(postfix, "- smtpd\n", f"- smtpd -o {hook}\n")
    assert counted_in_a_real_message(daemon, postfix) == {"recipients"}
    assert doctor(daemon, postfix=postfix).problems() == {}


def test_mail_back_from_a_content_filter_need_not_be_counted_again(set_up, postfix, doctor):
    daemon = set_up(RCPT)
    add_service(postfix, "127.0.0.1:10025", "content_filter=", "smtpd_recipient_restrictions=")
    assert doctor(daemon, postfix=postfix).problems() == {}


@pytest.mark.parametrize(
    ("policy", "default", "fails_open"),
    [
        ("unix:private/throttled", "451 4.3.5 Server configuration problem", False),
        ("unix:private/throttled", "DUNNO", True),
        ("{ unix:private/throttled, { default_action = 450 later } }", "DUNNO", False),
    ],
)
def test_failing_open(set_up, postfix, doctor, policy, default, fails_open):
    daemon = set_up(
        RCPT,
        f"throttled_policy = check_policy_service {policy}\n"
        f"smtpd_policy_service_default_action = {default}\nsmtpd_policy_service_try_limit = 1\n",
    )
    problems = doctor(daemon, postfix=postfix).problems()
    assert problems == ({} if fails_open else {"postfix_default_action": "warning"})
    daemon.stop()
    with postfix.start().connect() as session:
        session.mail("ann@example.org")
        assert (session.rcpt("bob@example.org")[0] == 250) == fails_open


@pytest.mark.parametrize("chroot", ["y", "n"])
@pytest.mark.parametrize("linked", [False, True])
def test_a_socket_outside_the_chroot(start_daemon, postfix, doctor, folder, chroot, linked):
    socket = folder / "policy"
    postfix.policy_socket.symlink_to(socket)
    address = "unix:private/throttled" if linked else f"unix:{socket}"
    postfix.configure("smtpd_policy_service_try_limit = 1\n", address=address)
    edit_master(postfix, "inet n - y", f"inet n - {chroot}")
    settings = postfix.daemon_settings.replace(str(postfix.policy_socket), str(socket))
    daemon = start_daemon(settings + RCPT)
    assert bool(counted_in_a_real_message(daemon, postfix)) == (chroot == "n")
    problems = doctor(daemon, postfix=postfix).problems()
    assert problems == ({"postfix_chroot": "error"} if chroot == "y" else {})


def test_a_socket_that_postfix_may_not_use(set_up, postfix, doctor):
    daemon = set_up(RCPT, "smtpd_policy_service_try_limit = 1\n")
    os.chown(postfix.policy_socket, 0, 0)
    assert counted_in_a_real_message(daemon, postfix) == set()
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {"postfix_access": "error"}
    assert 'socket_group = "postfix"' in report.text("postfix_access")


def test_only_folders_inside_the_chroot_are_on_the_way(start_daemon, postfix, doctor):
    own = postfix.queue / "throttled"
    own.mkdir(0o700)
    postfix.configure(address="unix:/throttled/policy")
    settings = postfix.daemon_settings.replace(str(postfix.policy_socket), f"{own}/policy")
    daemon = start_daemon(settings + RCPT)
    postfix.folder.chmod(0o700)
    assert f"chmod go+x {own}`" in doctor(daemon, postfix=postfix).text("postfix_access")
    own.chmod(0o711)
    assert doctor(daemon, postfix=postfix).problems() == {}


def test_a_folder_without_a_postfix_config(set_up, doctor):
    report = doctor(set_up(RCPT))
    assert report.problems() == {"postfix": "error", "postfix_traffic": "warning"}
    assert "main.cf" in report.text("postfix")
