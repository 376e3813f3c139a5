"""The packed rows, which are also the file in state_dir."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from throttled.plans.rows import Rows, Summary, pack

SUMMARY = Summary("f", 1, 0, [], {}, [])
FORMAT_1 = (
    b"THRROWS\x01E \x11\x06h\x00\x00\x00"
    b'{"slots": 2, "source": "f", "rows": 1, "wrong_rows": 0'
    b', "problems": [], "patterns": {}, "prefixes": []} '
    b"\x00\x00\x00\x00\t\x00\x00\x00\x0f\x00\x00\x00\xffbob\xfegold\xffann\xfe5\xff"
)


@given(st.dictionaries(st.text("ab@ÿþ\n", max_size=3), st.text(min_size=1)), st.text("ab@ÿ\udcff"))
def test_it_answers_as_a_dict_does(entries, other):
    rows = Rows(pack(entries, SUMMARY))
    for key in (*entries, other):
        assert rows.get(key) == (entries[key].encode() if key in entries else None)


def test_format_1_keeps_its_bytes():
    assert pack({"ann": "5", "bob": "gold"}, SUMMARY) == FORMAT_1
    assert Rows(FORMAT_1).get("bob") == b"gold"


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"", "not a file of rows"),
        (FORMAT_1[:-3], "damaged"),
        (FORMAT_1.replace(b"gold", b"mold"), "damaged"),
        (FORMAT_1.replace(b"ROWS\x01", b"ROWS\x02"), "it has format 2"),
    ],
    ids=["empty", "cut", "altered", "newer"],
)
def test_other_bytes_are_refused(data, said):
    with pytest.raises(ValueError, match=said):
        Rows(data)
