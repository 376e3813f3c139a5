"""From the keys' peaks to a proposed limit. No I/O."""

import bisect
import math
from collections.abc import Iterator, Sequence

MIN_KEYS = 20
_HEADROOM = 2
_OUTLIER = 10


def percentile(peaks: Sequence[float], share: float) -> float:
    """`peaks` are sorted, here and below."""
    return peaks[max(math.ceil(share * len(peaks) - 1e-9) - 1, 0)]


def above(peaks: Sequence[float], limit: float) -> int:
    return len(peaks) - bisect.bisect_right(peaks, limit)


def propose(peaks: Sequence[float]) -> int | None:
    """Twice the 99th percentile, rounded up; None with too few keys to tell.

    On a small system one abuser is the 99th percentile, so peaks far above the 95th are left out.
    """
    if len(peaks) < MIN_KEYS:
        return None
    ceiling = min(percentile(peaks, 0.99), _OUTLIER * percentile(peaks, 0.95))
    busiest = peaks[bisect.bisect_right(peaks, ceiling) - 1]
    return next(
        step for step in _round_numbers((1, 1.5, 2, 3, 5, 8)) if step >= _HEADROOM * busiest
    )


def histogram(peaks: Sequence[float]) -> list[tuple[int, int]]:
    """The upper bound of each class from the lowest peak to the highest, and its number of keys."""
    steps = (1, 2, 5) if peaks[-1] < 10_000 * peaks[0] else (1,)
    classes: list[tuple[int, int]] = []
    counted = 0
    for bound in _round_numbers(steps):
        if up_to := bisect.bisect_right(peaks, bound):
            classes.append((bound, up_to - counted))
            counted = up_to
        if counted == len(peaks):
            break
    return classes


def _round_numbers(steps: Sequence[float]) -> Iterator[int]:
    for exponent in range(300):
        for step in steps:
            yield math.ceil(step * 10**exponent)
