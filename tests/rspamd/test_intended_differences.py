"""Each row of "Where the verdicts differ" in docs/from-rspamd.md: Rspamd's, then throttled's."""

from dataclasses import replace

from tests.rspamd.conftest import ask_as_postfix
from tests.servers.rspamd import Message

PASS, DEFER = "pass", "defer"
ANN = Message(user="ann")
ONE_EACH = 'rates { user = "1 / 1d"; }'


def test_a_message_larger_than_the_burst_never_passes(start_pair):
    pair = start_pair(ONE_EACH)
    large = replace(ANN, to=("a@example.net", "b@example.net"))
    assert pair.play(large, ANN) == ([PASS, DEFER], [DEFER, PASS])
    assert "always deferred" in pair.notes


def test_an_exempt_recipient_does_not_exempt_the_others(start_pair):
    pair = start_pair(ONE_EACH)
    copied = replace(ANN, to=("bob@example.net", "postmaster@example.net"))
    assert pair.play(copied, copied) == ([PASS, PASS], [PASS, DEFER])


def test_case_detail_and_bounces_in_keys(start_pair):
    pair = start_pair('rates { user = "1 / 1d"; to_ip_from = "2 / 1d"; }')
    shouted = Message(user="ANN", to=("cy@example.net",))
    assert pair.play(ANN, shouted) == ([PASS, PASS], [PASS, DEFER])
    details = [Message(to=(f"dee+{number}@example.net",)) for number in range(3)]
    assert pair.play(*details) == ([PASS, PASS, PASS], [PASS, PASS, DEFER])
    bounces = [Message(sender="")] * 3
    assert pair.play(*bounces) == ([PASS, PASS, DEFER], [PASS, PASS, PASS])


def test_a_buckets_symbol_only_tags(start_pair):
    pair = start_pair('rates { user { bucket { burst = 1; rate = "1 / 1d"; symbol = RL_X; } } }')
    assert pair.play(ANN, ANN) == ([PASS, DEFER], [PASS, "RL_X"])
    assert "RL_X only tags" in pair.notes


def test_every_bucket_of_a_selector_counts(start_pair):
    pair = start_pair('rates { two { selector = "user"; bucket = ["1 / 1d", "5 / 1d"]; } }')
    assert pair.play(ANN, ANN) == ([PASS, PASS], [PASS, DEFER])


def test_limits_are_dynamic_only_when_asked(start_pair):
    pair = start_pair('ham_factor_burst = 2; rates { user = "1 / 1d"; }')
    assert pair.play(replace(ANN, subject="ham"), ANN) == ([PASS, PASS], [PASS, DEFER])
    assert "dynamic_rate_limit is off" in pair.notes


def test_forms_that_rspamd_ignores_or_misreads_are_enforced_as_written(start_pair):
    pair = start_pair("""
        limit = "user:1:0.00001";
        rates {
          direct { selector = 'helo.in("a.example")'; rate = "1 / 1d"; }
          spaced { selector = 'helo.in("b.example")'; bucket { burst = 1; rate = "1k / 999 d"; } }
        }""")
    for message in ANN, Message(helo="a.example"):
        assert pair.play(message, message) == ([PASS, PASS], [PASS, DEFER])
    assert f"1 msgs burst, {1000 / 999:.8f}" in pair.rspamd.log
    assert 'Rspamd reads "1k / 999s"' in pair.notes
    assert pair.notes.count("enforced as written") == 3


def test_buckets_that_rspamd_cannot_parse_are_enforced_with_a_note(start_pair):
    buckets = {
        "burstless": '{ rate = "1 / 1d"; }',
        "quoted": '{ burst = 1; rate = "0.00001"; }',
        "pair": "[1, 0.00001]",
        "period": '[[1, "1 / 1d"]]',
    }
    rules = (
        f"{name} {{ selector = 'helo.in({name})'; bucket = {bucket} }}\n"
        for name, bucket in buckets.items()
    )
    pair = start_pair(f"rates {{ {''.join(rules)} }}")
    noted = [note for note in pair.notes.split("\n") if "enforced as written" in note]
    for name, note in zip(buckets, noted, strict=True):
        assert pair.play(*[Message(helo=name)] * 2) == ([PASS, PASS], [PASS, DEFER])
        assert f" {name}: " in note


def test_a_method_applies_to_any_address(start_pair):
    pair = start_pair("""
        rates {
          logins { selector = "user:domain"; bucket = "1 / 1d"; }
          senders { selector = "from.in('a@x.org', 'b@x.org'):domain"; bucket = "1 / 1d"; }
        }""")
    assert pair.play(*[Message(user="ann@example.org")] * 2) == ([PASS, PASS], [PASS, DEFER])
    colleagues = Message(sender="a@x.org"), Message(sender="b@x.org")
    assert pair.play(*colleagues) == ([PASS, PASS], [PASS, DEFER])
    assert pair.notes.count(":domain is enforced as written") == 2


def test_two_lists_give_every_combination(start_pair):
    pair = start_pair("""
        rates {
          both {
            selector = "rcpts:user;rcpts:domain";
            bucket { burst = 1; rate = "1 / 1d"; skip_recipients = true; }
          }
        }""")
    messages = Message(to=("a@example.net", "b@example.org")), Message(to=("a@example.org",))
    assert pair.play(*messages) == ([PASS, PASS], [PASS, DEFER])
    assert "every combination" in pair.notes


def test_inverse_and_sort_take_effect(start_pair):
    pair = start_pair("""
        rates {
          guests { selector = "user.inverse"; bucket = "1 / 1d"; }
          groups { selector = "user;rcpts:addr.sort.join(',')"; bucket = "2 / 1d"; }
        }""")
    assert pair.play(Message(), Message()) == ([PASS, PASS], [PASS, DEFER])
    assert "in Rspamd it never matches" in pair.notes
    group = ("a@example.net", "b@example.net")
    both_orders = replace(ANN, to=group), replace(ANN, to=group[::-1])
    assert pair.play(*both_orders) == ([PASS, PASS], [PASS, DEFER])


def test_the_default_refusal_names_the_limit(start_pair):
    pair = start_pair(ONE_EACH)
    pair.agree(ANN)
    assert pair.rspamd.scan(ANN)["messages"]["smtp_message"] == 'Ratelimit "user" exceeded'
    assert "Rate limit of 1 per 1d exceeded (user)" in ask_as_postfix(pair.daemon, ANN)


def test_a_regexp_on_a_list_searches_each_member(start_pair):
    pair = start_pair("""rates { x { selector = "rcpts:addr.regexp('^x')"; bucket = "1 / 1d" } }""")
    theirs, ours = pair.play(*[Message(to=("x@example.net",))] * 3)
    assert (theirs, ours) == (["pass"] * 3, ["pass", "defer", "defer"])
    assert "fails on a list" in pair.notes
