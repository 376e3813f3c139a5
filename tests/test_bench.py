import pytest

from bench.load import Load, Target
from bench.servers import Throttled, rule
from tests.servers.process import require


@pytest.fixture
def load(folder):
    require("cc", "gcc")
    return Load(folder)


@pytest.mark.parametrize("protocol", ["policy", "policy_on_tcp", "workers"])
def test_the_load_generator_counts_what_the_daemon_counts(folder, load, protocol):
    with Throttled(
        folder / "daemon", rule("t", "event=postfix_rcpt OR event=imap_*", long="3650d")
    ) as daemon:
        result = load.start(getattr(daemon, protocol), 60, users=50, requests=500).result()
        counts = [row["count"] for row in daemon.json("list") if row["bucket"] == "long"]
    assert (result.replies, counts) == (500, [10] * 50)


def test_a_run_with_other_replies_is_no_measurement(folder, load):
    with Throttled(folder / "daemon", "") as daemon:
        run = load.start(Target(daemon.policy.address, expected="action=HOLD"), 60, requests=100)
        with pytest.raises(RuntimeError, match="not every request was passed"):
            run.result()
