"""Doctor's findings, as the tests read them."""

import json


def throttle(name, event, extra=""):
    return (
        f'[throttle.{name}]\nfilter = "event={event}"\n{extra}\n'
        'buckets = [{ max_count = 1000, expire = "3650d" }]\n'
    )


class Report:
    def __init__(self, exit_code, output):
        print(output)
        content = json.loads(output)
        self.findings = content["findings"]
        has_errors = any(finding["level"] == "error" for finding in self.findings)
        assert (exit_code, content["ok"]) == (int(has_errors), not has_errors)
        for finding in self.findings:
            assert bool(finding["fix"]) == (finding["level"] in ("warning", "error")), finding

    def checks(self, *levels, area=None):
        return {
            finding["check"]: finding["level"]
            for finding in self.findings
            if finding["level"] in levels and area in (None, finding["area"])
        }

    def problems(self, area=None):
        """The level of each check that complains."""
        return self.checks("warning", "error", area=area)

    def text(self, check):
        """All that is said under this check's name, fixes included."""
        chosen = [finding for finding in self.findings if finding["check"] == check]
        return "\n".join(f"{finding['message']} {finding['fix'] or ''}" for finding in chosen)
