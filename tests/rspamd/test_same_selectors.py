"""The selector steps `regexp` and `digest`, beside Rspamd's own."""

import itertools
import json
import subprocess

from tests.servers.process import require
from tests.servers.rspamd import Message
from throttled.rules.selectors import Selector

TEXTS = ["ab1c22", "aaa", "Ann.Smith@Example.org", "a/b", "a b", "jörg", "a\\b", "it's", "b"]
# None can match an empty text, on which Rspamd 3.4 loops until it is out of memory.
PATTERNS = [
    *(r"\d+", r"([a-z])(\d)", "(x)?(a)(y)?", "(a)|(b)", "^a", r"\b\w", "(a)()", "mail|b$"),
    *("/ann/i", "/ann/", "/A/ig", "/j./u", r"/j\w+/u", "/ö/", "/Ö/iu", "/a b # c/x", "/a[ ]b/x"),
    *("m{a/b}", "m{a}", "m|A+|i", "/a/b/", r"^([^@]+)@(.+)$", r"a\\b", r"t\'s", "(?i)smith"),
    *("[[:upper:]][[:lower:]]+?", "a{2}", r"(?P<name>\d)\d"),
]
ENCODINGS = ("hex", "base32", "bleach32", "rbase32", "base64")
HASHES = ("blake2", "sha256", "sha1", "sha512", "md5")
STEPS = [
    *(f"regexp('{pattern}')" for pattern in PATTERNS),
    *(f"regexp('([a-z])(\\d+)').{step}" for step in ("first", "last", "nth(2)", "join('-')")),
    "regexp('(a)()(b)').nth(4)",
    "regexp('[a-z]+').digest.substring(1, 8)",
    "digest",
    "digest('base64')",
    *(f"digest('{encoding}', '{name}')" for encoding in ENCODINGS for name in HASHES),
]
SCRIPT = """
local selectors, ucl = require "lua_selectors", require "ucl"
local parser = ucl.parser()
assert(parser:parse_file("cases.json"))
local text
selectors.register_extractor(rspamd_config, "text", {get_value = function() return text, "string" end})
for _, case in ipairs(parser:get_object()) do
  text = case[2]
  local parts = selectors.process_selectors(nil, assert(selectors.parse_selector(rspamd_config, case[1])))
  local values = parts and parts[1] or {}
  if type(values) ~= "table" then values = {values} end
  print("=" .. table.concat(values, "\\t"))
end
"""  # noqa: E501


def test_each_step_yields_what_rspamds_yields(tmp_path):
    cases = list(itertools.product([f"text.{step}" for step in STEPS], TEXTS))
    (tmp_path / "cases.json").write_text(json.dumps(cases, ensure_ascii=False), encoding="utf-8")
    (tmp_path / "run.lua").write_text(SCRIPT)
    result = subprocess.run(
        [require("rspamadm", "rspamd"), "lua", "-s", "run.lua"],
        cwd=tmp_path,
        input="",
        capture_output=True,
        encoding="utf-8",
        timeout=120,
    )
    lines = [line[1:] for line in result.stdout.split("\n") if line.startswith("=")]
    assert len(lines) == len(cases), result.stderr
    theirs = [list(dict.fromkeys(filter(None, line.split("\t")))) for line in lines]
    ours = [Selector(selector).keys({"text": text}) for selector, text in cases]
    assert dict(zip(cases, ours, strict=True)) == dict(zip(cases, theirs, strict=True))
    assert sum(map(bool, ours)) > len(cases) / 2


def test_imported_rules_give_the_same_verdicts(start_pair):
    pair = start_pair(r"""
        rates {
          site { selector = "user.regexp('^(web\\d+)-').last"; bucket = "2 / 1d"; }
          hidden { selector = "helo.regexp('/^mx\\d/i').first.digest('base32', 'md5')";
                   bucket = "1 / 1d"; }
        }""")
    users = ["web1-a", "web1-b", "web2-a", "web1-c", "ann", "ann", "ann"]
    verdicts = pair.agree(*(Message(user=user) for user in users))
    assert verdicts == ["pass"] * 3 + ["defer"] + ["pass"] * 3
    names = ["mx1.a.example", "mx2.a.example", "mx1.b.example"]
    assert pair.agree(*(Message(helo=name) for name in names)) == ["pass", "pass", "defer"]
