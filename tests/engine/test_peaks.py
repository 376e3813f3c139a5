import pytest

from tests.rig import Rig
from throttled.ctl.proposal import above, histogram, propose
from throttled.engine.peaks import GENERATION, MAX_KEYS

RULE = (
    '[throttle.t]\nfilter = "event=e"\nshadow = true\ncost = "n"\n'
    'buckets = [{ max_count = 1, expire = "1h" }]\n'
)


def summary(rig):
    ((_, series),) = rig.engine.peaks.of(rig.engine.ruleset.throttles["t"].limits)
    return series.summary()


async def test_each_key_has_its_highest_window_also_after_a_restart():
    rig = Rig(RULE)
    for counts in ({"ann": 3, "bob": 1}, {"ann": 2, "bob": 7}):
        for user, count in counts.items():
            await rig.actions(count, user=user, n=1)
        rig.now += 3600
    restarted = Rig(RULE)
    restarted.engine.peaks.load(rig.engine.peaks.changes(rig.now))
    restarted.reload(RULE)
    assert summary(restarted)["peaks"] == [3, 7]


async def test_a_global_throttle_has_a_peak_for_each_window():
    rig = Rig(RULE + 'type = "global"')
    for count in (5, 2):
        await rig.actions(count, n=1)
        rig.now += 3600
    assert summary(rig)["peaks"] == [2, 5]


async def test_many_keys_are_sampled_evenly():
    rig = Rig(RULE)
    for number in range(3 * MAX_KEYS):
        await rig.send(user=f"user{number}", n=100 if number % 10 == 0 else 1)
    found = summary(rig)
    assert len(found["peaks"]) <= MAX_KEYS
    assert len(found["peaks"]) * found["one_in"] == pytest.approx(3 * MAX_KEYS, rel=0.05)
    assert above(found["peaks"], 1) / len(found["peaks"]) == pytest.approx(0.1, rel=0.15)


async def test_old_peaks_age_out():
    rig = Rig(RULE)
    await rig.send(user="ann", n=9)
    for left in ([9], []):
        rig.now += GENERATION
        rig.engine.peaks.changes(rig.now)
        assert summary(rig)["peaks"] == left


@pytest.mark.parametrize(
    ("peaks", "limit"),
    [
        ([5] * 19, None),
        (list(range(1, 101)), 200),
        ([4] * 29 + [5000], 8),
        ([1] * 900 + [12] * 95 + [900] * 5, 30),
    ],
)
def test_a_proposal_leaves_room_for_the_busy_and_none_for_an_abuser(peaks, limit):
    assert propose(peaks) == limit


def test_the_histogram_counts_every_key_once():
    assert histogram([2, 2, 3, 40]) == [(2, 2), (5, 1), (10, 0), (20, 0), (50, 1)]


@pytest.mark.parametrize(
    ("before", "after"),
    [('selector = "user"', 'selector = "ip"'), ('type = "ip"', 'type = "ip"\nipv4_prefix = 16')],
)
async def test_peaks_start_afresh_when_the_key_is_another(before, after):
    rig = Rig(RULE + before)
    await rig.send(user="ann", remote_ip="192.0.2.1", n=9)
    rig.reload(RULE + before)
    assert summary(rig)["peaks"] == [9]
    rig.reload(RULE + after)
    assert summary(rig)["peaks"] == []
