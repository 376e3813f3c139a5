"""`throttlectl suggest`. Its whole output is TOML: the drawing is in comments."""

import time
from collections.abc import Sequence
from typing import Any

import click
import tomli_w

from throttled.counting.distinct import MAX_COUNT as MAX_DISTINCT
from throttled.ctl.link import Link
from throttled.ctl.options import json_option, throttle_option
from throttled.ctl.output import bar, print_json, say
from throttled.ctl.proposal import MIN_KEYS, above, histogram, percentile, propose
from throttled.text import did_you_mean
from throttled.units import format_amount, format_duration, tidy

_BAR_WIDTH = 30


@click.command()
@click.argument(
    "logs", metavar="[LOG]...", nargs=-1, type=click.Path(readable=False, allow_dash=True)
)
@click.option("--from-log", is_flag=True, help="Use the mail in Postfix's logs; needs no daemon.")
@throttle_option
@json_option
@click.pass_obj
def suggest(
    link: Link, logs: tuple[str, ...], from_log: bool, throttle: str | None, as_json: bool
) -> None:
    """Propose limits from the traffic seen so far, or from Postfix's logs.

    For each window it draws the highest count that each key has reached, and proposes twice what
    99% of the keys stay within. Throttles in shadow give the truest picture.
    """
    throttles: list[dict[str, Any]] = []
    if from_log:
        throttles, until = _peaks_in_logs(link, logs, throttle)
    elif logs:
        raise click.UsageError("to read logs, add --from-log")
    else:
        link.ask("peaks", throttles.extend, throttle=throttle)
        until = time.time()
    reports = [_report(entry, until) for entry in throttles]
    if as_json:
        print_json(reports)
        return
    for entry, report in zip(throttles, reports, strict=True):
        if not report["buckets"]:
            say(f"# {entry['throttle']}: has no window; only windows keep peaks")
        for bucket in report["buckets"]:
            _draw(entry, bucket, until, cut_off=not (from_log or entry["shadow"]))
        if report["toml"]:
            if entry["shadow"]:
                say("# To enforce these limits, remove the line shadow = true.")
            if entry.get("has_limits_from"):
                say("# Keep your limits_from line. It is left out here, as it may hold a password.")
            click.echo(report["toml"], nl=False)
        say("")


def _peaks_in_logs(
    link: Link, logs: Sequence[str], only: str | None
) -> tuple[list[dict[str, Any]], float]:
    """As the daemon would answer at the logs' end, and when that is."""
    from throttled.ctl.from_log import load, replay_with_progress
    from throttled.engine.listing import peaks_of

    written = load(link).ruleset.throttles
    if only is not None and only not in written:
        raise click.ClickException(f'there is no throttle "{only}"{did_you_mean(only, written)}')
    # In shadow, no refusal cuts a peak off.
    report, engine = replay_with_progress(load(link, all_in_shadow=True), logs)
    unjudged = {entry["throttle"]: entry["reason"] for entry in report["not_judged"]}
    if report["lines_not_understood"]:
        say(f"# Lines that were not understood: {report['lines_not_understood']:,}", err=True)
    for note in report["notes"]:
        say(f"# {note}", err=True)
    entries = []
    for name in [only] if only else written:
        if name in unjudged:
            say(f"# {name}: cannot be judged from a log: {unjudged[name]}", err=True)
        else:
            own = {"settings": {**written[name].settings}, "shadow": written[name].limits.shadow}
            entries.append(peaks_of(engine, engine.ruleset.throttles[name]) | own)
    return entries, report["last_at"] or 0


def _report(entry: dict[str, Any], until: float) -> dict[str, Any]:
    settings = entry["settings"]
    most = MAX_DISTINCT if "distinct" in settings else None
    buckets = [_bucket_report(each, until, most) for each in entry["buckets"] if "peaks" in each]
    proposed = [bucket for bucket in buckets if bucket["proposed"]]
    for bucket in proposed:
        if isinstance(bucket["bucket"], int):
            settings["buckets"][bucket["bucket"]]["max_count"] = bucket["proposed"]
        else:
            settings[f"{bucket['bucket']}_bucket_max_count"] = bucket["proposed"]
    toml = tomli_w.dumps({"throttle": {entry["throttle"]: settings}}) if proposed else None
    return {"throttle": entry["throttle"], "buckets": buckets, "toml": toml}


def _bucket_report(bucket: dict[str, Any], until: float, most: int | None) -> dict[str, Any]:
    peaks, one_in = bucket["peaks"], bucket["one_in"]
    proposed = propose(peaks)
    if proposed and most:
        proposed = min(proposed, most)
    watched = until - bucket["since"]
    return {
        "bucket": bucket["bucket"],
        "period": bucket["period"],
        "limit": bucket["limit"],
        "since": int(bucket["since"]),
        "whole_window_seen": watched >= bucket["seconds"],
        "refuses": bucket["refuses"],
        "keys": len(peaks) * one_in,
        "sampled_one_in": one_in,
        "p50": tidy(percentile(peaks, 0.5)) if peaks else None,
        "p99": tidy(percentile(peaks, 0.99)) if peaks else None,
        "highest": tidy(peaks[-1]) if peaks else None,
        "histogram": [
            {"up_to": b, "keys": n * one_in} for b, n in (histogram(peaks) if peaks else ())
        ],
        "keys_over_limit": above(peaks, bucket["limit"]) * one_in,
        "proposed": proposed,
        "keys_over_proposed": above(peaks, proposed) * one_in if proposed else None,
    }


def _draw(entry: dict[str, Any], bucket: dict[str, Any], until: float, cut_off: bool) -> None:
    unit = "windows" if entry["global"] else "keys"
    watched = format_duration(int(until - bucket["since"]))
    title = f"# {entry['throttle']}, per {bucket['period']}"
    if not bucket["proposed"]:
        say(f"{title}: too little data ({bucket['keys']} of {MIN_KEYS} {unit} needed)")
        return
    say(f"{title}: the peaks of {bucket['keys']} {unit} over {watched}", bold=True)
    most = max(row["keys"] for row in bucket["histogram"])
    for row in bucket["histogram"]:
        drawn = bar(row["keys"] / most, _BAR_WIDTH)
        say(f"#   up to {format_amount(row['up_to']):>5}  {drawn}  {row['keys']}")
    figures = (format_amount(bucket[name]) for name in ("p50", "p99", "highest"))
    say("#   median {}, 99th percentile {}, highest {}".format(*figures))
    say(f"#   now {bucket['limit']}, which {bucket['keys_over_limit']} of the {unit} went over")
    hit = bucket["keys_over_proposed"]
    say(f"#   proposed {bucket['proposed']}, which would have hit {hit} of the {unit}")
    if bucket["sampled_one_in"] > 1:
        say(f"#   These are estimates, from one key in {bucket['sampled_one_in']}.")
    if not bucket["whole_window_seen"]:
        say(
            "#   Caution: less than one whole window was seen, so the peaks may be too low.",
            "yellow",
        )
    if bucket["refuses"] and cut_off and bucket["keys_over_limit"]:
        say(
            "#   Caution: refusals cut the peaks off at the limit; shadow shows them whole.",
            "yellow",
        )
