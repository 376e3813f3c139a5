"""The one way to load a config, for the daemon and for `throttlectl check` alike."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

import msgpack

from throttled.config.calendars import inherited_timezone
from throttled.config.exempt import Maps, read_exemptions
from throttled.config.files import read_tree
from throttled.config.geoip import lint_geoip, read_geoip
from throttled.config.lint import lint
from throttled.config.lint_settings import lint_settings
from throttled.config.settings import Settings, read_settings
from throttled.config.table import ConfigError, Report, Table
from throttled.config.throttles import read_throttle
from throttled.config.watched import WatchedFile
from throttled.rules.filter_match import event_patterns
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import Throttle
from throttled.rules.watches import rules_for_workers
from throttled_client._wire import MAX_DAEMON_FRAME

if TYPE_CHECKING:
    from throttled.plans.lookup import Plans

__all__ = ["Config", "ConfigError", "load_config", "parse_config"]

MAX_THROTTLES = 1000
# Each with how its events' names begin, and what a warning calls it.
_SOURCES_OF_EVENTS = (
    ("postfix", "postfix_", "Postfix"),
    ("logins", "login_", "logins"),
    ("sendmail", "sendmail_", "sendmail"),
)


@dataclass(frozen=True)
class Config:
    path: Path
    settings: Settings
    ruleset: Ruleset
    maps: list[WatchedFile]
    warnings: list[str]

    @property
    def plans(self) -> "dict[str, Plans]":
        """By throttle. They have no rows until someone reads their sources."""
        throttles = self.ruleset.throttles.values()
        return {each.name: cast("Plans", each.plans) for each in throttles if each.plans}


def load_config(path: Path, all_in_shadow: bool = False) -> Config:
    """Raises ConfigError, with every problem found."""
    return parse_config(None, path, all_in_shadow)


def parse_config(text: str | None, path: Path, all_in_shadow: bool = False) -> Config:
    """Load `text` as if it were the content of `path`."""
    report = Report(path)
    root = read_tree(path, report, text)
    if all_in_shadow:
        for values in root.table("throttle").values.values():
            if type(values) is dict:
                values["shadow"] = True
    settings = read_settings(root)
    maps: Maps = {}
    exemptions = read_exemptions(
        root.table("exempt"), maps, settings.recipient_delimiter, with_defaults=True
    )
    geoip = read_geoip(root.table("geoip")) if "geoip" in root else None
    throttles = _read_throttles(root, maps, settings)
    ruleset = Ruleset(throttles, exemptions, geoip.country_of if geoip else None)
    if len(msgpack.packb(rules_for_workers(ruleset))) > MAX_DAEMON_FRAME - 64:
        root.problem("throttle", f"the filters together exceed {MAX_DAEMON_FRAME} bytes")
    report.raise_problems()
    lint_settings(root, settings)
    lint_geoip(root, ruleset)
    if not ruleset.throttles:
        root.warn(None, "there is no [throttle.NAME], so nothing is limited")
    files: list[WatchedFile] = [*maps.values(), *filter(None, [geoip])]
    return Config(path.absolute(), settings, ruleset, files, report.warnings)


def _read_throttles(root: Table, maps: Maps, settings: Settings) -> list[Throttle]:
    tables, inherited = root.table("throttle"), inherited_timezone(root)
    if len(tables.values) > MAX_THROTTLES:
        tables.problem(None, f"there may be at most {MAX_THROTTLES} throttles")
        return []
    throttles = []
    for name, values in tables.values.items():
        if type(values) is not dict:
            tables.problem(name, "must be inside a named throttle, under [throttle.NAME]")
        elif throttle := read_throttle(
            name, table := tables.table(name, inherited), maps, settings
        ):
            throttles.append(throttle)
            for setting, warning in lint(throttle):
                table.warn(setting, warning)
            for source, prefix, said in _SOURCES_OF_EVENTS:
                if _is_for(throttle, prefix) and not settings.sources[source].addresses:
                    tables.report.add(
                        (source, "listen"),
                        f"is not set, so rules for {said} apply only if systemd passes a socket",
                        warning=True,
                    )
    return throttles


def _is_for(throttle: Throttle, prefix: str) -> bool:
    terms = event_patterns(throttle.filter.tree) or ()
    return any(term.pattern.prefix.startswith(prefix) for term in terms)
