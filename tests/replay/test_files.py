"""The same mail, however it was logged, saved and rotated."""

import bz2
import codecs
import gzip
import itertools
import json
import lzma
import os
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from tests.replay.logs import START, limited, message, rule, sent_at, traditional, written
from throttled.replay.files import LogError

TIMES = [START + 10 * n for n in range(5)]
LOG = sent_at(*TIMES)
BERLIN = ZoneInfo("Europe/Berlin")


def at(*parts, zone=UTC):
    return datetime(*parts, tzinfo=zone).timestamp()


def saved(path, text, written_at):
    path.write_text(text)
    os.utime(path, (written_at, written_at))
    return path


def assert_whole(report, not_understood=0):
    assert (report["messages"], report["lines_not_understood"]) == (5, not_understood)
    assert [(row["events"], row["first_at"]) for row in report["limited"]] == [(3, TIMES[2])]


def prefixed(form):
    return lambda moment, tag, text: moment.strftime(form).format(tag=tag) + text


def journal_json(moment, tag, text):
    entry = {"__REALTIME_TIMESTAMP": f"{moment.timestamp() * 1e6:.0f}", "_HOSTNAME": "mail"}
    return json.dumps(entry | {"SYSLOG_IDENTIFIER": tag, "_PID": "7", "MESSAGE": text})


STYLES = {
    "traditional": traditional,
    "postlogd, journalctl short": prefixed("%b %d %H:%M:%S mail {tag}[7]: "),
    "short-precise": prefixed("%b %d %H:%M:%S.%f mail {tag}[7]: "),
    "short-iso": prefixed("%Y-%m-%dT%H:%M:%S%z mail {tag}[7]: "),
    "short-iso-precise": prefixed("%Y-%m-%dT%H:%M:%S.%f%z mail {tag}[7]: "),
    "short-full": prefixed("%a %Y-%m-%d %H:%M:%S %Z mail {tag}[7]: "),
    "short-unix": prefixed("%s.%f mail {tag}[7]: "),
    "json": journal_json,
    "no host": prefixed("%b %d %H:%M:%S {tag}[7]: "),
    "BusyBox": prefixed("%b %e %H:%M:%S mail mail.info {tag}[7]: "),
    "RFC 5424": prefixed("<22>1 %Y-%m-%dT%H:%M:%S+01:00 mail.example.org {tag} 7 - - "),
}


@pytest.mark.parametrize("style", STYLES)
def test_every_format_gives_the_same_result(replay, tmp_path, set_zone, style):
    set_zone("Europe/Berlin")
    log = "-- Boot 0123abcd --\n" + sent_at(*TIMES, style=STYLES[style], zone=BERLIN)
    assert_whole(replay(saved(tmp_path / "log", log, START + 86400)))


def test_a_stamp_with_an_offset_needs_no_zone(replay):
    assert_whole(replay(sent_at(*TIMES, zone=ZoneInfo("Asia/Kolkata"))))


def test_a_zones_name_is_not_guessed(replay):
    with pytest.raises(LogError, match=r"(?s)line 1: Mon 2025-03-03 11:00:00 CET.*short-iso"):
        replay(sent_at(*TIMES, style=STYLES["short-full"], zone=BERLIN))


SAVINGS = {
    "gzip": gzip.compress(LOG.encode()),
    "two gzip members": gzip.compress(LOG[:700].encode()) + gzip.compress(LOG[700:].encode()),
    "bzip2": bz2.compress(LOG.encode()),
    "xz": lzma.compress(LOG.encode()),
    "BOM and CRLF": LOG.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": LOG.replace("\n", "\r").encode(),
    "UTF-16": LOG.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + LOG.encode("utf-16-be"),
    "UTF-16 without a mark": LOG.encode("utf-16-le"),
    "UTF-16 in gzip": gzip.compress(LOG.encode("utf-16")),
    "not UTF-8": LOG.replace("s@example", "jürgen@example").encode("cp1252"),
    "no last newline": LOG.rstrip().encode(),
    "truncated under its writer": b"\0" * 100_000 + LOG.encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_files_are_read_as_people_save_them(replay, saving):
    assert_whole(replay(SAVINGS[saving]))


def test_a_truncated_gzip_is_read_as_far_as_it_goes(replay):
    packed = gzip.compress(sent_at(*(START + n for n in range(1000))).encode())
    report = replay(packed[: len(packed) // 2])
    assert 400 < report["messages"] < 600
    assert "log0 is damaged, and was read only in part" in report["notes"][0]


def test_lines_that_are_not_understood_are_counted_and_the_first_is_named(replay):
    others = "Mar  3 10:00:00 mail dovecot: imap-login: Login: user=<ann>\n\n"
    wrong = "hello\n" + "x" * 100_000 + "\nFeb 30 10:00:00 mail postfix/qmgr[1]: AB12: removed\n"
    report = replay(others + wrong + LOG + written([("smtp", "AB12: to=<cut off")]))
    assert_whole(report, not_understood=4)
    assert report["lines"] == 31
    assert "log0, line 3: hello" in report["notes"][0]


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (b"\x28\xb5\x2f\xfd rest", "zstdcat"),
        (b"LPKSHHRH rest", "journalctl --file"),
        (b"Okt  3 10:00:00 mail postfix/qmgr[1]: AB12: removed\n", "short-iso"),
        (bytes(range(1, 256)), "found no mail"),
    ],
)
def test_what_is_no_log_gets_an_error(replay, content, error):
    with pytest.raises(LogError, match=error):
        replay(content)


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
def test_rotated_files_come_in_any_order_also_when_cut_within_a_message(replay, order):
    lines = LOG.splitlines(keepends=True)
    parts = ["".join(part) for part in (lines[:6], lines[6:8], lines[8:])]
    report = replay(*(parts[n] for n in order))
    assert_whole(report)
    assert report["notes"] == []


def test_rotated_files_may_be_joined_newest_first(replay):
    old, new = sent_at(START, START + 100), sent_at(START + 200, START + 300)
    assert replay(new + old)["limited"][0]["first_at"] == START + 200


def test_a_line_that_is_in_several_files_counts_once(replay, tmp_path):
    journal = saved(tmp_path / "journal", sent_at(*TIMES[2:], style=traditional), START + 100)
    assert_whole(replay(journal, LOG, journal, gzip.compress(LOG.encode()), sent_at(*TIMES[:2])))


def test_two_hosts_may_use_one_queue_id_at_one_time(replay):
    log = written(message("AB12"))
    assert replay(log, log.replace(" mail ", " other "))["messages"] == 2


@pytest.mark.parametrize(
    ("first", "written_at"),
    [
        (at(2024, 12, 31, 23, 59, 35), at(2025, 1, 1, 1)),
        (at(2024, 12, 31, 23, 59, 35), at(2025, 12, 20)),
        (at(2024, 12, 31, 12), at(2025, 1, 5)),
        (at(2024, 2, 28, 23, 59, 35), at(2024, 3, 1)),
        (at(2024, 2, 29, 23, 59, 35), at(2026, 6, 1)),
        (at(2025, 2, 28, 23, 59, 35), at(2025, 3, 1)),
    ],
    ids=["New Year", "copied later", "last year", "leap day", "old leap day", "no leap day"],
)
def test_traditional_syslog_gets_its_year(replay, tmp_path, first, written_at):
    logs = [sent_at(first + 10 * n, style=traditional) for n in range(5)]
    paths = [saved(tmp_path / f"{n}", log, written_at) for n, log in enumerate(reversed(logs))]
    report = replay(*paths)
    assert (report["first_at"], report["last_at"]) == (first, first + 40)
    assert limited(report) == {("out", "ann"): 3}


def test_the_hour_that_comes_twice_in_autumn_is_two_hours(replay, tmp_path, set_zone):
    set_zone("Europe/Berlin")
    first = at(2025, 10, 26, 0)
    log = sent_at(*(first + 1200 * n for n in range(6)), style=traditional, zone=BERLIN)
    report = replay(saved(tmp_path / "log", log, first + 9000), rules=rule(limit=3))
    assert (report["last_at"] - first, report["messages"], report["limited"]) == (6000, 6, [])
