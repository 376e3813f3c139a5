"""Rspamd and throttled, given the same messages. No bucket drains noticeably during a test."""

import random
import tomllib

from tests.importers.outcome import SAMPLES
from tests.rspamd.conftest import ask_as_postfix
from tests.servers.daemon import throttlectl
from tests.servers.rspamd import RATELIMIT_PLUGIN, Message, Rspamd

PASS, DEFER = "pass", "defer"


def people(count):
    return tuple(f"p{number}@example.net" for number in range(count))


def test_each_spelling_of_a_bucket(start_pair):
    pair = start_pair("""
        rates {
          user = "2 / 1d";
          to = [3, 0.00001];
          from { burst = 4; rate = "1 / 1d"; }
          by_helo { selector = 'helo.in("a.example")'; bucket { burst = "0.005k"; rate = 1e-5; } }
          listed {
            selector = 'helo.in("b.example")';
            bucket = [{ burst = 1; rate = "1 / 24h" }]
          }
        }""")

    def passed(count, **fixed):
        tag = "".join(fixed.values()).replace("@", "")
        fresh = [{"sender": f"s{n}@{tag}", "to": (f"r{n}@{tag}",)} for n in range(count)]
        fixed = {name: (value,) if name == "to" else value for name, value in fixed.items()}
        return pair.agree(*(Message(**(fields | fixed)) for fields in fresh)).count(PASS)

    assert passed(7, user="ann") == 2
    assert passed(7, to="bob@example.net") == 3
    assert passed(7, sender="cy@example.org") == 4
    assert passed(7, helo="a.example") == 5
    assert passed(7, helo="b.example") == 1
    assert passed(7, helo="c.example") == 7


def test_a_message_costs_its_recipients_and_a_refused_one_nothing(start_pair):
    pair = start_pair("""
        rates { user { bucket = [
          { burst = 10; rate = "1 / 1d"; },
          { burst = 3; rate = "1 / 1d"; skip_recipients = true; },
        ] } }""")
    by_recipients = [Message(user="ann", to=people(count)) for count in (6, 5, 4, 1)]
    assert pair.agree(*by_recipients) == [PASS, DEFER, PASS, DEFER]
    assert pair.agree(*[Message(user="bob", to=people(2))] * 4) == [PASS, PASS, PASS, DEFER]
    assert pair.agree(*[Message()] * 4) == [PASS] * 4


def test_bounces_are_known_by_their_sender(start_pair):
    pair = start_pair('rates { bounce_to = "1 / 1d"; }')
    for local in ("postmaster", "mailer-daemon", "null", "fetchmail-daemon", "mdaemon", ""):
        bounce = Message(sender=local and f"{local}@example.org", to=(f"x{local}@example.net",))
        assert pair.agree(bounce, bounce) == [PASS, DEFER]
    assert pair.agree(Message(), Message()) == [PASS, PASS]


def test_a_list_of_bounce_senders(start_pair):
    pair = start_pair("""
        bounce_senders = ["robot", "", "no*reply", "a", "b", "c"];
        rates { bounce_to = "1 / 1d"; }""")
    expected = {"robot": DEFER, "no*reply": DEFER, "no-reply": PASS, "mdaemon": PASS, "": DEFER}
    for number, (local, second) in enumerate(expected.items()):
        message = Message(sender=local and f"{local}@example.org", to=(f"{number}@example.net",))
        assert pair.agree(message, message) == [PASS, second]


def test_whitelists_inline_and_in_map_files(start_pair, folder):
    (folder / "ip.map").write_text("# relays\n198.51.100.0/24\n2001:db8:1::/48 # office\n")
    pair = start_pair(f"""
        whitelisted_ip = "{folder}/ip.map";
        whitelisted_user = ["backup", "news@example.org"];
        whitelisted_rcpts = "postmaster,mailer-daemon,abuse@example.net,support";
        rates {{ all {{ selector = "id('all')"; bucket = "1 / 1d"; }} }}""")
    assert pair.agree(Message(), Message(user="ann")) == [PASS, DEFER]
    exempt = [
        Message(ip="198.51.100.7"),
        Message(ip="2001:db8:1::7"),
        Message(user="backup"),
        Message(user="news@example.org"),
        *(Message(to=(f"{name}@example.net",)) for name in ("postmaster", "abuse", "support")),
    ]
    assert pair.agree(*exempt) == [PASS] * 7
    assert pair.agree(Message(to=("abuse@example.org",))) == [DEFER]


def test_symbol_tags_in_place_of_refusing(start_pair):
    pair = start_pair("""
        symbol = "RL_ANY";
        rates {
          user = "1 / 1d";
          ip { bucket { burst = 3; rate = "1 / 1d"; symbol = "RL_IP"; } }
        }""")
    assert pair.agree(*[Message(user="ann")] * 4) == [PASS, "RL_ANY", "RL_ANY", "RL_ANY RL_IP"]


def test_info_symbol_skip_soft_reject_and_a_buckets_message(start_pair):
    text = "550 5.7.1 {key} is too fast"
    pair = start_pair(f"""
        info_symbol = "RL_INFO";
        rates {{ user {{ bucket = [
          {{ burst = 1; rate = "1 / 1d"; skip_soft_reject = true; }},
          {{ burst = 2; rate = "1 / 1d"; message = "{text}"; }},
        ] }} }}""")
    message = Message(user="ann")
    assert pair.agree(*[message] * 3) == [PASS, "RL_INFO", DEFER]
    assert pair.rspamd.scan(message)["messages"]["smtp_message"] == text
    assert ask_as_postfix(pair.daemon, message) == f"450 4.7.1 {text}"


def test_random_mail_under_every_kind_of_key(start_pair):
    # Rspamd 3.4 mixes up rules whose keys are equal, so each selector ends in its own id.
    selectors = {
        "account": "user.lower",
        "network": "ip.ipmask(24, 64)",
        "domain": "from:domain",
        "first_two": "rcpts:addr.take_n(2)",
        "address": 'ip.append("x")',
        "vip": 'to.in("p1@example.net", "p2@example.net")',
        "pairs": "helo.lower_utf8*from('smtp'):user",
    }
    keywords = ["to", "to_ip", "to_ip_from", "user", "bounce_to", "bounce_to_ip", "rip", "from_ip"]
    rules = dict.fromkeys(keywords, "") | {
        name: f"selector = <<END\n{selector};id('{name}')\nEND\n"
        for name, selector in selectors.items()
    }
    pair = start_pair(
        "rates {\n"
        + "".join(
            f'{name} {{ {selector} bucket {{ burst = {5 + number}.5; rate = "1 / 1d"; '
            f'symbol = "RL_{name}"; skip_soft_reject = true; }} }}\n'
            for number, (name, selector) in enumerate(rules.items())
        )
        + "}"
    )
    chance = random.Random(1)
    messages = [
        Message(
            to=tuple(chance.sample(people(5), chance.randint(1, 3))),
            sender=chance.choice(["ann@example.org", "bob@example.org", "mdaemon@example.com"]),
            user=chance.choice(["", "ann", "bob"]),
            ip=chance.choice(["192.0.2.1", "192.0.2.2", "10.0.0.1", "2001:db8::1", "2001:db8::2"]),
            helo=chance.choice(["a.example", "b.example"]),
        )
        for _ in range(250)
    ]
    verdicts = pair.agree(*messages)
    assert PASS in verdicts
    assert set(" ".join(verdicts).split()) - {PASS} == {f"RL_{name}" for name in rules}


def test_rspamds_own_dump_imports_like_the_file(folder):
    text = (SAMPLES / "ratelimit.conf").read_text()
    with Rspamd(folder, RATELIMIT_PLUGIN, text) as rspamd:
        sources = text, rspamd.dump("ratelimit")
    file, dump = (throttlectl("import", "rspamd", "-", input=source).stdout for source in sources)
    assert tomllib.loads(dump)["throttle"] == tomllib.loads(file)["throttle"]
