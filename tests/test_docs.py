import re
import sys
from pathlib import Path

import pytest

from tests.counting.countries import write_database
from tests.servers.process import REPOSITORY
from throttled.config.loader import load_config, parse_config
from throttled.config.table import Table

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


EVERY_TABLE = """
geoip.database = "geo.mmdb"
[throttle.a]
filter = "event=postfix_rcpt"
buckets = [{ rate = 1 }]
override.ann.action = "tag"
limits_from = { dsn = "sqlite:///plans", query = "SELECT 1" }
[throttle.b]
filter = "event=postfix_rcpt"
buckets = [{ rate = 1 }]
limits_from = { redis = "redis://127.0.0.1", hash = "plans" }
"""


def test_the_configuration_page_names_every_setting(tmp_path, monkeypatch):
    settings, callers = set(), set()

    def note(table, known, top_level=()):
        caller = sys._getframe(1)
        callers.add((Path(caller.f_code.co_filename).name, caller.f_lineno))
        settings.update(known)

    monkeypatch.setattr(Table, "allow_only", note)
    write_database(tmp_path / "geo.mmdb")
    parse_config(EVERY_TABLE, tmp_path / "throttled.toml")
    assert callers == {
        (path.name, number)
        for path in REPOSITORY.glob("throttled/config/*.py")
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if ".allow_only(" in line
    }, "EVERY_TABLE lacks a kind of table"
    page = (REPOSITORY / "docs/configuration.md").read_text()
    code = re.findall(r"`([^`\n]+)`", page)
    assert settings - set(re.findall(r"\w+", " ".join(code))) == set()


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\((docs/[\w-]+\.md)", PAGES[0].read_text()))
    assert linked == {f"docs/{page.name}" for page in PAGES[1:]}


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
