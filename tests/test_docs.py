import re

import pytest

from tests.counting.countries import write_database
from tests.servers.process import REPOSITORY
from throttled.config.loader import load_config, parse_config

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
EXAMPLES = [
    pytest.param(text, id=f"{page.name}-{number}")
    for page in PAGES
    for number, text in enumerate(
        re.findall(r"^ *```toml\n(.*?)^ *```", page.read_text(), re.S | re.M), 1
    )
]


@pytest.mark.parametrize("text", EXAMPLES)
def test_every_config_example_loads(text, tmp_path):
    (tmp_path / "secret").write_text("a-secret-of-some-length\n")
    text = re.sub(r'(_file = ")[^"]+', rf"\1{tmp_path}/secret", text)
    text = re.sub(r'/[^"]+\.mmdb', lambda _: str(write_database(tmp_path / "geo.mmdb")), text)
    config = parse_config(text, tmp_path / "example.toml")
    # An example may leave out the listener or the rules, but no rule in it may be unsound.
    assert [warning for warning in config.warnings if ": throttle." in warning] == []


def test_the_sample_has_no_warning_and_refuses_nothing():
    config = load_config(REPOSITORY / "conf/throttled.toml")
    enforced = [t.limits for t in config.ruleset.throttles.values() if not t.limits.shadow]
    assert config.warnings == []
    assert {limit.action for limits in enforced for limit in limits.bucket_rules} == {"delay"}


def test_the_samples_commented_settings_are_valid(tmp_path):
    (tmp_path / "exempt-users.txt").touch()
    text = re.sub(r"^#(?=[\w\[])", "", (REPOSITORY / "conf/throttled.toml").read_text(), flags=re.M)
    assert parse_config(text, tmp_path / "sample.toml").settings.http_listen.port == 9154


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]
