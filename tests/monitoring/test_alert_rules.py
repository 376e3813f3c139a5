"""The shipped Prometheus rules, and the page that describes them."""

import re
import subprocess

import pytest

from tests.servers.process import REPOSITORY, require

FOLDER = REPOSITORY / "contrib/prometheus"
RULES = FOLDER / "throttled.rules.yml"
RULE_TESTS = FOLDER / "throttled.rules.test.yml"
PAGE = REPOSITORY / "docs/monitoring.md"
THROTTLE = '[throttle.a]\nfilter = "event=sent"\nbuckets = [{ max_count = 1, expire = "1d" }]\n'


def metrics_in(path):
    return set(re.findall(r"\bthrottled_(?!feedback)\w+", path.read_text()))


@pytest.mark.parametrize(("verb", "file"), [("check", RULES), ("test", RULE_TESTS)])
def test_promtool_passes(verb, file):
    command = [require("promtool", "prometheus"), verb, "rules", file]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_metric_and_label_that_the_rules_name_exists(start_web):
    samples = start_web(THROTTLE).samples()
    assert set() < metrics_in(RULES) <= {sample.name for sample in samples}
    for name, selector in re.findall(r"(throttled_\w+)\{(.*?)\}", RULES.read_text()):
        labels = {label for sample in samples if sample.name == name for label in sample.labels}
        assert set(re.findall(r"(\w+)[=!]", selector)) <= labels


def test_every_alert_is_tested_and_documented():
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", RULE_TESTS.read_text()))
    assert alerts == set(re.findall(r"`(Throttled\w+)`", PAGE.read_text()))


def test_the_page_lists_exactly_the_metrics(start_web):
    text = start_web(THROTTLE).request("/metrics").body.decode()
    assert metrics_in(PAGE) == set(re.findall(r"# TYPE (throttled_\w+)", text))
