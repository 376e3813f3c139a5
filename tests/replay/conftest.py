import time

import pytest

from tests.replay.logs import replayed, rule


@pytest.fixture
def replay(tmp_path):
    return lambda *logs, rules=None: replayed(tmp_path, rules or rule(), *logs).report


@pytest.fixture(autouse=True)
def set_zone():
    with pytest.MonkeyPatch.context() as patch:

        def set_to(name):
            patch.setenv("TZ", name)
            time.tzset()

        set_to("UTC")
        yield set_to
    time.tzset()
