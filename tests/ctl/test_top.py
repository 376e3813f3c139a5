"""The rates of `top`, from scripted answers and a scripted clock."""

import pytest

from throttled.ctl import top

DRAIN = 10_000_000
FULL = 500 * DRAIN


@pytest.fixture
def sample(monkeypatch):
    """A look that lasts from `start` to `end`, and finds one token bucket at `level`."""

    def take(start, end, level):
        now = start

        class Link:
            def ask(self, command, **arguments):
                nonlocal now
                now = end
                return [["t", "ann", 0, level, FULL, 0, DRAIN]] if command == "top" else {}

        with monkeypatch.context() as patch:
            patch.setattr(top.time, "monotonic", lambda: now)
            return top.Sample(Link(), None, 1)

    return take


def rate(before, after):
    return after.rate(after.rows["t", "ann", 0], before)


@pytest.mark.parametrize(("first", "second"), [(0, 1), (0.01, 1), (0, 1.02), (0.01, 1.02)])
def test_an_idle_token_bucket_has_no_rate_whenever_the_daemon_read_it(sample, first, second):
    before = sample(0, 0.01, FULL - DRAIN * first)
    assert rate(before, sample(1, 1.02, FULL - DRAIN * second)) == 0


def test_a_token_bucket_that_keeps_its_level_takes_what_it_drains(sample):
    assert rate(sample(0, 0.2, FULL), sample(1, 1.2, FULL)) == pytest.approx(DRAIN)
