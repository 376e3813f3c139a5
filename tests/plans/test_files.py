"""Map files, and CSV as spreadsheets save it."""

import pytest

from tests.plans.rig import PlansRig
from throttled.plans import collecting
from throttled.plans.sources import ReadError

CSV = "ann@example.org,business\nJörg@Example.org,BÜRO\nbob@example.org,2500\n"
HEADED = "Mailbox,Plan\n" + CSV
FORMS = {
    "plain": CSV,
    "header": HEADED,
    "unknown header": "Postfach,Stufe\n" + CSV,
    "title": "Plans of 2026,\nExported,2026\n,\n" + HEADED,
    "title alone": "Plans of 2026\n\n" + CSV,
    "repeated header": HEADED + HEADED,
    "semicolons": HEADED.replace(",", ";"),
    "declared": "sep=|\n" + HEADED.replace(",", "|"),
    "tabs": HEADED.replace(",", "\t"),
    "tabs and a third column": CSV.replace(",", "\t").replace("\n", "\tpaid, 5 years\n"),
    "spaces": CSV.replace(",", " , "),
    "quotes": "".join(f'"{line}"\n'.replace(",", '","') for line in HEADED.splitlines()),
    "empty rows": HEADED.replace("\n", "\n,\n\n"),
    "empty first column": "".join(f",{line},\n" for line in CSV.splitlines()),
    "other columns": 'Name,Plan,E-Mail\n"Ann,\nA.",business,ann@example.org\n'
    "Jörg,büro,jörg@example.org\nBob,2500,bob@example.org",
    "map": '# say "hello\n' + CSV.replace(",", " \t ").replace("2500", "2500  # paid"),
    "comments": '# a, "b\n' + CSV.replace("2500", "2500 # paid"),
    "decomposed": CSV.replace("Ü", "U\u0308").replace("ö", "o\u0308"),
    "bom": HEADED.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": HEADED.replace("\n", "\r"),
    "utf-16": HEADED.replace(",", "\t").encode("utf-16"),
    "windows-1252": HEADED.replace(",", ";").encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_limits(tmp_path, form):
    rig = PlansRig(tmp_path, FORMS[form])
    keys = ("ann@example.org", "jörg@example.org", "BOB@example.org", "mailbox", "exported")
    assert [rig.limit(key) for key in keys] == [50, 30, 2500, None, None]
    assert rig.warnings == []


@pytest.mark.parametrize(
    ("value", "limit"),
    [
        *[(text, 1000) for text in ("1k", "1 000", "1\u00a0000", "1'000", "1.000,00", "1000.0")],
        ("1,000,000", 1e6),
        ("1.5k", 1500),
        ("2MB", 2 * 1024**2),
        ("10 / 1m", 10),
        ("Unlimited", "unlimited"),
        ("", None),
    ],
)
def test_a_clear_value_is_read(tmp_path, value, limit):
    rig = PlansRig(tmp_path, f"bob;7\nann;{value}\n")
    assert (rig.limit("ann"), rig.warnings) == (limit, [])


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("ann;1.000", 'ann: "1.000" may have a decimal mark or a thousands mark'),
        ("ann;1,000", '"1,000" may have a decimal mark'),
        ("ann 1,000", '"1,000" may have a decimal mark'),
        ("ann,1,000", '"1,000" may be one number or two cells'),
        ("ann;1.000 / 1h", "may have a decimal mark"),
        ("ann;1,5", '"1,5" is not an amount'),
        ("ann;2.5", "is not a whole number"),
        ("ann,0", '"0" is not a limit; write at least 1, or "unlimited"'),
        ("ann,-1", '"-1" is not a limit'),
        ("ann,0 / 1h", "is not a limit"),
        ("ann,5 / 0s", "is not a period"),
        ("ann," + "9" * 19, "at most 1e+15"),
        ("ann,busines", 'did you mean "business"?'),
        ("ann,gold", '"gold" is not a plan'),
        ("ann@example.org,gold", '"gold" is not a plan'),
        ("ann@example.org,#N/A", '"#n/a" is not a plan'),
        ("ann@example.org", "is not a key and a value"),
        ("ann\x1b[2J,5", r"ann\x1b[2J: the key has a control character"),
        ("@*.example.org,5", 'as "*@*.example.org"'),
        ("a" * 321 + ",5", "at most 320 characters"),
    ],
)
def test_a_wrong_first_row_is_named_and_skipped(tmp_path, row, said):
    delimiter = next((mark for mark in "; ," if f"ann{mark}" in row), ",")
    rig = PlansRig(tmp_path, f"{row}\nbob{delimiter}7\n")
    (warning,) = rig.warnings
    assert warning.startswith("line 1: ")
    assert said in warning
    assert (rig.limit("ann"), rig.limit("bob")) == (None, 7)


def test_the_first_of_two_rows_counts(tmp_path):
    rig = PlansRig(tmp_path, "ann 5\nANN 6\nann 5\n")
    assert rig.limit("ann") == 5
    assert rig.warnings == ['line 2: ANN: an earlier row gives it "5" (the row is skipped)']


def test_many_wrong_rows_are_counted(tmp_path):
    rig = PlansRig(tmp_path, "ann 5\n" + "bob 0\n" * 120)
    assert rig.warnings[20:] == ["100 more wrong rows are skipped"]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("\n", "the file is empty"),
        ("<html>\n<p>Bad gateway</p>\n", "no row is right: line 2"),
        ('ann,5\nbob,"6\ncy,7\n', "line 2: a quote is not closed"),
        (b"PK\x03\x04\x14\x00", "not text"),
        ("jörg,5\n".encode() + "jürg,5\n".encode("cp1252"), "line 2 is not UTF-8"),
    ],
)
def test_a_file_that_is_wrong_as_a_whole_is_not_used(tmp_path, content, said):
    with pytest.raises(ReadError, match=said):
        PlansRig(tmp_path, content)


def test_a_file_may_say_that_there_are_no_rows(tmp_path):
    assert PlansRig(tmp_path, "# none yet\n").warnings == ["it has no rows"]


def test_rows_and_patterns_have_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(collecting, "MAX_ROWS", 3)
    monkeypatch.setattr(collecting, "MAX_PATTERNS", 2)
    rig = PlansRig(tmp_path, "a* 1\nb* 1\nc* 1\n")
    assert "at most 2 patterns" in rig.warnings[0]
    with pytest.raises(ReadError, match="more than the limit of 3 rows"):
        rig.write("a 1\nb 1\nc 1\nd 1\n")
