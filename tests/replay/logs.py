"""Logs as Postfix writes them, and their replay in this process."""

from datetime import UTC, datetime

from throttled.config.loader import parse_config
from throttled.replay.run import replay_logs

START = datetime(2025, 3, 3, 10, tzinfo=UTC).timestamp()


def rule(settings="", limit=2, event="postfix_rcpt", action="defer", name="out"):
    return f"""
[throttle.{name}]
filter = "event={event}"
action = "{action}"
buckets = [{{ max_count = {limit}, expire = "1h", align = "first-use" }}]
{settings}
"""


def message(queue_id, user="ann", to=("r@example.net",), sender="s@example.org", smtpd="smtpd"):
    """Its lines, each as the program and the text. A user that is a number calls sendmail."""
    client = "client=pc.example[192.0.2.7]" + f", sasl_method=PLAIN, sasl_username={user}" * (
        user is not None
    )
    by_sendmail = isinstance(user, int)
    lines = [
        ("pickup", f"uid={user} from=<{sender}>") if by_sendmail else (smtpd, client),
        ("cleanup", f"message-id=<{queue_id}@example.org>"),
        ("qmgr", f"from=<{sender}>, size=500, nrcpt={len(to)} (queue active)"),
        *(("smtp", delivery(recipient)) for recipient in to),
        ("qmgr", "removed"),
    ]
    return [(program, f"{queue_id}: {text}") for program, text in lines]


def delivery(to, status="sent (250 ok)", relay="mx.example[198.51.100.1]:25"):
    return f"to=<{to}>, relay={relay}, delay=0.1, delays=0/0/0/0.1, dsn=2.0.0, status={status}"


def rfc_3339(moment, tag, text):
    return f"{moment.isoformat(timespec='microseconds')} mail {tag}[7]: {text}"


def traditional(moment, tag, text):
    return f"{moment:%b %e %H:%M:%S} mail {tag}[7]: {text}"


def written(lines, at=START, style=rfc_3339, zone=UTC):
    moment = datetime.fromtimestamp(at, zone)
    return "".join(style(moment, f"postfix/{program}", text) + "\n" for program, text in lines)


def sent_at(*times, user="ann", **options):
    """A log with one message at each of these times."""
    return "".join(written(message(f"{int(at):X}", user), at, **options) for at in times)


class NoProgress:
    def begin(self, step, total):
        pass

    def advance(self, amount):
        pass


def replayed(folder, rules, *logs):
    """A log is a path, or the content of a file."""
    paths = []
    for number, log in enumerate(logs):
        if isinstance(log, str | bytes):
            paths.append(folder / f"log{number}")
            paths[-1].write_bytes(log.encode() if isinstance(log, str) else log)
        else:
            paths.append(log)
    config = parse_config(rules, folder / "replay.toml")
    return replay_logs(config.ruleset, config.settings.max_keys, [*map(str, paths)], NoProgress())


def limited(report):
    return {(row["throttle"], row["key"]): row["events"] for row in report["limited"]}
