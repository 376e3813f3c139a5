"""Each scenario starts its servers, and yields the lines of the report."""

import contextlib
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bench import dovecot, on_redis
from bench import held as held_mail
from bench import plans as with_plans
from bench import policyd as stand_in
from bench import replay as of_logs
from bench.load import Load, Target
from bench.servers import RULES, Throttled, policyd_rate_limit, postfwd, redis_script, rule
from tests.servers.daemon import BIN
from tests.servers.process import free_port
from tests.servers.redis import Redis
from tests.servers.released import released_bin

MILLION = 1_000_000
_NEVER_MATCHING = (
    "event=postfix_rcpt AND sasl_username=*@customer{n}.example",
    "event=postfix_rcpt AND sender=news{n}@example.org",
    "event=postfix_rcpt AND client_address=10.{n}.0.0/16",
    "event=postfix_data AND size>{n}k",
    "event=imap_command_finished AND cmd_name=X{n}",
)


class Line(NamedTuple):
    measure: str
    value: str
    target: str = ""
    met: bool = True


class Plan(NamedTuple):
    folder: Path
    load: Load
    seconds: float
    rounds: int


def _ratio(measure: str, value: float, at_least: float) -> Line:
    return Line(measure, f"{value:.2f}", f"at least {at_least}", value >= at_least)


def peers(plan: Plan) -> Iterator[Line]:
    folder = plan.folder
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        redis = enter(Redis(folder))
        local = enter(Throttled(folder / "local", RULES))
        shared = enter(Throttled(folder / "shared", f'[store]\nurl = "{redis.url}"\n{RULES}'))
        targets = {
            "postfwd1": enter(postfwd(folder, on_tcp=False)),
            "policyd-rate-limit": enter(policyd_rate_limit(folder)),
            "throttled": local.policy,
            "throttled on Redis": shared.policy,
            "throttled, worker protocol": local.workers,
            "postfwd1 over TCP": enter(postfwd(folder, on_tcp=True)),
            "throttled over TCP": local.policy_on_tcp,
            "Redis script": redis_script(redis),
        }
        results = plan.load.compare(targets, plan.seconds, plan.rounds)
        errors = shared.json("status")["store"]["errors"]
    for name, result in results.items():
        figures = (
            f"{result.rate:,.0f}/s, p99 {result.p99_ms:.1f} ms, generator {result.busy:.0%} busy"
        )
        yield Line(name, figures)
    rate = {name: result.rate for name, result in results.items()}
    peer = max("postfwd1", "policyd-rate-limit", key=rate.__getitem__)
    yield _ratio(f"policy rate / {peer}", rate["throttled"] / rate[peer], 15)
    yield _ratio(f"{peer}'s p99 / ours", results[peer].p99_ms / results["throttled"].p99_ms, 5)
    yield _ratio(
        "the same rate over TCP", rate["throttled over TCP"] / rate["postfwd1 over TCP"], 15
    )
    yield _ratio(f"on Redis / {peer}", rate["throttled on Redis"] / rate[peer], 4)
    yield Line("fallbacks from Redis", str(errors), "none", not errors)
    yield _ratio(
        "worker rate / policy rate", rate["throttled, worker protocol"] / rate["throttled"], 1
    )
    yield Line("policy rate / Redis script", f"{rate['throttled'] / rate['Redis script']:.2f}")


def released(plan: Plan) -> Iterator[Line]:
    """Over TCP. Rules on whole messages make the engine remember each of them."""
    ratios = []
    for number, rules in enumerate((RULES, RULES + rule("messages", "event=postfix_message"))):
        with (
            Throttled(plan.folder / f"ours{number}", rules) as ours,
            Throttled(plan.folder / f"released{number}", rules, released_bin()) as first,
        ):
            pair = ours.policy_on_tcp, first.policy_on_tcp
            ratios.append(plan.load.ratio(*pair, plan.seconds, plan.rounds))
    yield _ratio("policy rate / the released commit", ratios[0], 1.15)
    yield Line("the same with a rule on messages", f"{ratios[1]:.2f}")


def logins(plan: Plan) -> Iterator[Line]:
    port, token = free_port(), "a-token-of-some-length"
    config = f'[logins]\nlisten = "127.0.0.1:{port}"\ntoken = "{token}"\n'
    config += rule("failures", "event=login_failed", extra='selector = "user;ip"')
    config += '[throttle.guessing]\nfilter = "event=login_failed"\ndistinct = "password_hash"\n'
    config += 'buckets = [{ max_count = 20, expire = "1h" }]\n'
    with Throttled(plan.folder / "logins", config), postfwd(plan.folder, on_tcp=True) as peer:
        targets = {name: Target.logins(port, token, name) for name in ("allow", "report")}
        results = plan.load.compare({**targets, "postfwd1": peer}, plan.seconds, plan.rounds)
    for name in targets:
        yield Line(f"logins, {name}", f"{results[name].rate:,.0f}/s")
        yield _ratio(f"{name} / postfwd1", results[name].rate / results["postfwd1"].rate, 2)


def redis(plan: Plan) -> Iterator[Line]:
    for kind, ratio, errors in on_redis.measure(*plan):
        yield _ratio(f"on {kind} / the released commit", ratio, 0.9)
        yield Line(f"fallbacks from {kind}", str(errors), "none", not errors)


def policyd(plan: Plan) -> Iterator[Line]:
    results = stand_in.measure(*plan)
    for name, result in results.items():
        server = name if name == "postfwd1" else f"throttled policyd on {name}"
        yield Line(server, f"{result.rate:,.0f}/s, p99 {result.p99_ms:.1f} ms")
    for name, share in stand_in.TARGETS.items():
        yield _ratio(f"on {name} / postfwd1", results[name].rate / results["postfwd1"].rate, share)


def throttles(plan: Plan) -> Iterator[Line]:
    two = rule("user", "event=postfix_rcpt") + rule(
        "pool", "event=postfix_rcpt", extra='type = "domain"'
    )
    others = "".join(rule(f"t{n}", _NEVER_MATCHING[n % 5].format(n=n)) for n in range(98))
    with (
        Throttled(plan.folder / "two", two) as few,
        Throttled(plan.folder / "all", two + others) as many,
    ):
        ratio = plan.load.ratio(many.policy, few.policy, plan.seconds, plan.rounds)
    yield _ratio("100 throttles / the 2 that match", ratio, 0.7)


def maps(plan: Plan) -> Iterator[Line]:
    def exempting(count: int) -> Throttled:
        folder = plan.folder / str(count)
        folder.mkdir()
        entries = {
            "users": (f"staff{n}@example.org" for n in range(count)),
            "recipients": (f"list{n}@example.org" for n in range(count)),
            "networks": (f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in range(count)),
        }
        for kind, lines in entries.items():
            (folder / kind).write_text("\n".join(lines))
        settings = "".join(f'{kind} = ["file:{kind}"]\n' for kind in entries)
        return Throttled(folder, f"[exempt]\n{settings}{RULES}")

    with exempting(1) as small, exempting(100_000) as large:
        ratio = plan.load.ratio(large.policy, small.policy, plan.seconds, plan.rounds)
    yield Line("maps of 100,000 entries / of 1", f"{ratio:.2f}")


def plans(plan: Plan) -> Iterator[Line]:
    figures = with_plans.measure(plan.folder, plan.load, plan.seconds, plan.rounds)
    yield _ratio(f"limits_from with {with_plans.ROWS:,} rows / without", figures.rate_ratio, 0.9)
    yield _stall("longest wait while all rows are replaced", figures.longest_wait_ms)
    yield Line("the same without limits_from", f"{figures.longest_wait_at_rest_ms:.0f} ms")
    yield Line("one read under load", f"{figures.read_seconds:.1f} s")
    yield Line("memory for each row", f"{figures.bytes_per_row:.0f} bytes")


def million(plan: Plan) -> Iterator[Line]:
    load = plan.load
    with (
        Throttled(plan.folder / "few", RULES) as few,
        Throttled(plan.folder / "many", RULES) as many,
    ):
        empty = many.resident_bytes()
        fill = load.start(many.policy, 600, MILLION, requests=MILLION).result()
        targets = {"few": few.policy, "many": many.policy}
        results = load.compare(targets, plan.seconds, plan.rounds, {"many": MILLION})
        yield _ratio("1,000,000 users / 10,000", results["many"].rate / results["few"].rate, 0.7)

        run = load.start(many.policy, 600, MILLION)
        started = time.monotonic()
        command = [str(BIN / "throttlectl"), "-s", str(many.admin_socket), "list", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as listing:
            rows = sum(b"throttle" in line for line in listing.stdout or ())
        yield Line("list under load", f"{rows:,} rows in {time.monotonic() - started:.0f} s")
        # The short window ends at least once, and the whole file is rewritten meanwhile.
        time.sleep(max(started + 65 - time.monotonic(), 0))
        run.process.terminate()
        stall = max(fill.max_ms, run.result().max_ms)
        keys = many.json("status")["store"]["keys"]
        per_user = (many.resident_bytes() - empty) / keys
        yield Line(
            f"memory for each of {keys:,} users",
            f"{per_user:.0f} bytes",
            "at most 250",
            per_user <= 250,
        )
        yield _stall("longest wait: growth, window's end, flush, list", stall)
        started = time.monotonic()
        many.stop()
        many.start()
        kept = many.json("status")["store"]["keys"]
        yield Line(
            "restart",
            f"{kept:,} keys in {time.monotonic() - started:.1f} s",
            "all keys",
            kept == keys,
        )


def expiry(plan: Plan) -> Iterator[Line]:
    """A window that is as long as the time since 1970 ends for every key at a moment we choose."""
    end = int(time.time()) + 60
    with Throttled(
        plan.folder / "expiry", rule("t", "event=postfix_rcpt", "1s", f"{end}s")
    ) as daemon:
        plan.load.start(daemon.policy, 55, MILLION, requests=MILLION).result()
        keys = daemon.json("status")["store"]["keys"]
        result = plan.load.start(daemon.policy, end + 40 - time.time()).result()
        left = daemon.json("status")["store"]["keys"]
    yield _stall(f"longest wait while {keys:,} keys expire", result.max_ms)
    yield Line("keys left 40 s later", f"{left:,}", "the 10,000 in use", left == 10_000)


def _stall(measure: str, milliseconds: float) -> Line:
    return Line(measure, f"{milliseconds:.0f} ms", "at most 100", milliseconds <= 100)


def workers(plan: Plan) -> Iterator[Line]:
    with Throttled(plan.folder / "workers", RULES) as daemon:
        few = plan.load.start(daemon.workers, 5).result()
        many = plan.load.start(daemon.workers, 5, connections=5000).result()
    yield Line("5,000 busy workers / 64", f"{many.rate / few.rate:.2f}, p99 {many.p99_ms:.0f} ms")
    # A worker gives up after 250 ms.
    yield Line("their p99.9", f"{many.p999_ms:.0f} ms", "under 250", many.p999_ms < 250)


def plugin(plan: Plan) -> Iterator[Line]:
    rates = dovecot.measure(plan.folder, plan.seconds * plan.rounds)
    plain = rates["without plugin"]
    yield Line("Dovecot without the plugin", f"{plain:,.0f} commands/s")
    yield _ratio("no rule matches / without the plugin", rates["no rule matches"] / plain, 0.97)
    cost = 1e6 / rates["rule matches"] - 1e6 / plain
    yield Line(
        "a matching command", f"{cost:.0f} µs more, {rates['rule matches'] / plain:.2f} of the rate"
    )


def held(plan: Plan) -> Iterator[Line]:
    short, long = (list(held_mail.measure(plan.folder, size)) for size in (5_000, 20_000))
    for (name, before, _), (_, seconds, wait) in zip(short, long, strict=True):
        value = f"{seconds:.1f} s, {seconds / before:.1f} times that of 5,000"
        yield Line(f"20,000: {name}", value, "at most 6 times", seconds / before <= 6)
        yield Line("  the slowest decision meanwhile", f"{wait * 1000:.0f} ms")


def replay(plan: Plan) -> Iterator[Line]:
    short, long = (of_logs.measure(plan.folder, lines) for lines in (MILLION, 3 * MILLION))
    value = f"{short.cpu_seconds:.1f} s of CPU, {short.resident_bytes / 2**20:.0f} MiB"
    yield Line("replay of 1,000,000 lines", value, "under 60 s", short.cpu_seconds < 60)
    yield Line("  3,000,000 lines: time", f"{long.cpu_seconds / short.cpu_seconds:.2f} times that")
    growth = long.resident_bytes / short.resident_bytes
    yield Line(
        "  3,000,000 lines: memory", f"{growth:.2f} times that", "at most 1.2", growth <= 1.2
    )


SCENARIOS = {
    one.__name__: one
    for one in (
        peers,
        released,
        logins,
        policyd,
        redis,
        throttles,
        maps,
        plans,
        million,
        expiry,
        held,
        replay,
        workers,
        plugin,
    )
}
