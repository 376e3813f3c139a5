"""The plugin's reply decoder and matcher, under AddressSanitizer and UndefinedBehaviorSanitizer."""

import collections
import random
import re
import subprocess
from pathlib import Path

import msgpack
import pytest

from tests.dovecot.scripted_daemon import decision, frame, rules, watch
from tests.servers.process import require
from throttled.ctl.plugin_build import source_dir

# The event in decoder_harness.c.
NAME = "abab"
FIELDS = {"text": ["aBaab"], "empty": [], "integer": ["-101"], "list": ["Ab", "bab"], "missing": []}


@pytest.fixture(scope="module")
def decode(tmp_path_factory):
    program = tmp_path_factory.mktemp("decoder") / "harness"
    sources = [source_dir() / name for name in ("msgpack.c", "rules.c", "wire.c")]
    sources.append(Path(__file__).with_name("decoder_harness.c"))
    flags = "-g -O1 -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all"
    # At a fixed address, since older sanitizers clash with the wider ASLR of newer kernels.
    command = [require("gcc", "gcc"), *flags.split(), "-no-pie", "-I", source_dir(), *sources]
    subprocess.run([*command, "-o", program], check=True)

    def run(frames):
        lines = "".join(data.hex() + "\n" for data in frames)
        result = subprocess.run([program], input=lines, capture_output=True, text=True, timeout=200)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.splitlines()

    return run


def framed(body):
    return len(body).to_bytes(4, "big") + body


def random_parts(chance):
    words = ["", "", "a", "b", "ab", "ba", "aab", "abaab", "-1", "1", "01"]
    return chance.choices(words, k=chance.randint(1, 4))


def random_condition(chance, depth=3):
    operator = chance.choice(["like", "like", "and", "or", "not", True] if depth else ["like"])
    if operator == "like":
        return ["like", chance.choice(list(FIELDS)), random_parts(chance)]
    count = 1 if operator == "not" else chance.randint(1, 3)
    operands = [random_condition(chance, depth - 1) for _ in range(count)]
    return operator is True or [operator, *operands]


def is_like(text, parts):
    return re.fullmatch(".*".join(parts), text.lower())


def holds(condition):
    match condition:
        case ["like", field, parts]:
            return any(is_like(text, parts) for text in FIELDS[field])
        case ["and", *operands]:
            return all(map(holds, operands))
        case ["or", *operands]:
            return any(map(holds, operands))
        case ["not", operand]:
            return not holds(operand)
    return condition


def test_matching_agrees_with_the_protocols_definition(decode):
    chance = random.Random(1)
    cases = [(random_parts(chance), True) for _ in range(3000)]
    cases += [([NAME], random_condition(chance)) for _ in range(8000)]
    results = decode(rules(watch("*".join(name), when=when)) for name, when in cases)
    for (name, when), result in zip(cases, results, strict=True):
        assert result == ("wanted" if is_like(NAME, name) and holds(when) else "unwanted")


def test_damaged_frames_are_judged_like_a_reference_decoder(decode):
    chance = random.Random(2)
    extras = [1.5, -1, -300, 2**40, b"xy", msgpack.ExtType(1, b"abcd"), msgpack.ExtType(1, b"abc")]
    seeds = [decision(7, 70_000), frame("error", None, "no"), frame("error", 300, "x" * 300)]
    seeds += [frame("later", extras, {"key": [False] * 17})]
    seeds += [rules(watch("a*", when=random_condition(chance))) for _ in range(4)]

    def damaged():
        body = bytearray(chance.choice(seeds)[4:])
        for _ in range(chance.randint(1, 3)):
            start = chance.randrange(len(body) + 1)
            noise = [chance.randrange(chance.choice([0, 0xC0]), 0x100)] * chance.choice(
                [0, 1, 1, 4]
            )
            body[start : start + chance.choice([0, 1, 1, 1, 8])] = bytes(noise)
        return bytes(body)

    def is_msgpack(body):
        unpacker = msgpack.Unpacker()
        unpacker.feed(body)
        try:
            unpacker.skip()
        except (ValueError, msgpack.OutOfData):
            return False
        return unpacker.tell() == len(body)

    bodies = [damaged() for _ in range(60_000)]
    results = decode(map(framed, bodies))
    for body, result in zip(bodies, results, strict=True):
        if not is_msgpack(body):
            assert result == "unreadable", body
        elif body.startswith(b"\x93\xa5later"):
            assert result == "unknown", body
        assert result.isprintable()
    outcomes = collections.Counter(result.split()[0] for result in results)
    assert set(outcomes) == {"unreadable", "unknown", "wanted", "unwanted", "decision", "error"}


def test_a_frame_is_incomplete_until_its_last_byte(decode):
    whole = decision(7, 1500)
    results = decode([*(whole[:size] for size in range(len(whole) + 1)), whole + b"\xff"])
    assert results == ["incomplete"] * len(whole) + ["decision 7 1500"] * 2


def nested(depth):
    return ["not", nested(depth - 1)] if depth else ["like", "text", ["", ""]]


LIMITS = {
    "longest delay": (decision(2**32 - 1, 60_000), f"decision {2**32 - 1} 60000"),
    "longer delay": (decision(1, 2**64 - 1), "decision 1 60000"),
    "id too large": (decision(2**32), "unreadable"),
    "largest frame": (frame("later", "x" * (2**20 - 12)), "unknown"),
    "frame too large": ((2**20 + 1).to_bytes(4, "big"), "unreadable"),
    "deepest condition": (rules(watch(NAME, when=nested(80))), "wanted"),
    "endless nesting": (framed(b"\x91" * 2**20), "unreadable"),
    "false count": (framed(b"\xdd\xff\xff\xff\xff" * 90), "unreadable"),
    "later version": (frame("rules", 2, {"watches": []}), "unreadable"),
    "many stars": (rules(watch("*" * 100_000 + "c")), "unwanted"),
}


@pytest.mark.parametrize("case", LIMITS)
def test_limits(decode, case):
    data, expected = LIMITS[case]
    assert decode([data]) == [expected]
