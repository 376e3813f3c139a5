import pytest

from tests.peers import POLICY
from tests.rig import load


def warnings(event_filter, extra="", top=POLICY):
    return load(
        f"{top}[throttle.t]\nfilter = '{event_filter}'\nbuckets = [{{ rate = 1 }}]\n{extra}"
    ).warnings


@pytest.mark.parametrize(
    ("event_filter", "extra", "message"),
    [
        ("event=a OR event=b AND x=1", "", "t.filter: AND and OR are mixed without parentheses"),
        (
            "event=lmtp_command_finished",
            "",
            "t.type: can never apply to lmtp_command_finished, which has no user",
        ),
        (
            "event=lmtp_command_finished AND user=ann",
            "type = 'global'",
            "can never match lmtp_command_finished",
        ),
        (
            "event=postfix_rcpt",
            "cost = 'recipient_count'",
            "t.cost: can never apply to postfix_rcpt",
        ),
        (
            "event=postfix_connect",
            "selector = 'from'",
            "t.selector: can never apply to postfix_connect",
        ),
        ("event=postfix_data", "cost = 'size'", "the size is the client's claim"),
        ("event=postfix_end_of_message", "action = 'tag'", "cannot add a header"),
        ("event=postfix_connect", "type = 'ip'\naction = 'hold'", "forgets a hold or a header"),
        ("event=postfix_helo", "type = 'ip'\naction = 'tag'", "forgets a hold or a header"),
        ("event=postfix_message", "type = 'to'\naction = 'defer'", "holds for the whole message"),
        ("event=mail_delivery_finished", "type = 'to'", "its recipient is the user"),
        ("event=lmtp_command_finished", "type = 'ip'\ncost = 'size'", "only to Python's LmtpHook"),
        ("event=postfix_rpct", "", 'did you mean "postfix_rcpt"?'),
        ("event=imap_command_finish", "", 'did you mean "imap_command_finished"?'),
        ("event=postfix_rcpt AND sasl_usrname=a", "", 'did you mean "sasl_username"?'),
        ("event=a AND event=b", "", "an event has only one name"),
        ("cmd_name=APPEND", "", "names no event"),
        ("event=e AND remote_ip=10.0.0.0/33", "", "remote_ip=10.0.0.0/33 names no valid network"),
        ("event=e", "override.'10.0.0.0/33'.action = 'tag'", "is no valid network"),
        ("event=e", "override.'@example.org'.action = 'tag'", 'write "*@example.org"'),
        ("event=e", "override.Ann.action = 'tag'\noverride.ann.action = 'tag'", "is given twice"),
        ("event=e", "spam_factor_rate = 0.5", "t.spam_factor_rate: has no effect without dynamic"),
    ],
)
def test_a_rule_that_will_disappoint(event_filter, extra, message):
    (warning,) = warnings(event_filter, extra)
    assert message in warning


@pytest.mark.parametrize(
    "event_filter",
    [
        "event=imap_command_finished OR event=postfix_rcpt",
        "event=my_own",
        "event=my_own AND mailbox=2026/12 AND remote_ip=10.0.0.0/8",
        "event=mail_*",
        "event=postfix_message AND bounce=no",
    ],
)
def test_a_sound_rule_has_no_warning(event_filter):
    assert warnings(event_filter) == []


def test_postfix_rules_without_a_listener():
    assert "postfix.listen: is not set" in warnings("event=postfix_rcpt", top="")[0]


def test_a_config_without_rules_says_so():
    assert "nothing is limited" in load("").warnings[0]
