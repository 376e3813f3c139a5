"""The site test's verdict finds what it is meant to find."""

from tests.site.ledger import Ledger, Limit, Round, Span, worst_excess

LIMIT = Limit(burst=2, per_second=1)


def test_a_limit_is_a_ceiling_on_every_span():
    assert worst_excess(LIMIT, [Round(0, 3, 5), Round(3, 4, 1)], []) is None
    rounds = [Round(0, 50, 1), Round(50, 53, 5), Round(53, 54, 2)]
    assert worst_excess(LIMIT, rounds, []) == "7 in 4.0 s, where 6.0 are allowed"


def test_an_outage_excuses_only_the_rounds_that_it_touches():
    rounds = [Round(0, 1, 99), Round(5, 6, 4)]
    assert worst_excess(LIMIT, rounds, [Span(0.5, 4.9)]) == "4 in 1.0 s, where 3.0 are allowed"
    assert worst_excess(LIMIT, rounds, [Span(0.5, 5)]) is None


def test_lost_doubled_and_stray_messages():
    ledger = Ledger()
    ledger.accepted = {ledger.new_subject(): "ann" for _ in range(3)}
    one, two, four = (b"To: x\r\nSubject: number %d\r\n" % number for number in (1, 2, 4))
    assert ledger.faults({"ann": [one, two, two], "bob": [four]}) == [
        'ann has "number 2" 2 times, not 1',
        'ann has "number 3" 0 times, not 1',
        'bob has "number 4" 1 times, not 0',
    ]
