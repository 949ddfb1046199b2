"""Commented TOML reads back as the tables that were written."""

import tomllib

from hypothesis import given
from hypothesis import strategies as st

from labctl.files.toml_writer import commented_toml

WORDS = st.text("abc_", min_size=1, max_size=4)
NUMBERS = st.integers(-(10**9), 10**9) | st.floats(allow_nan=False, allow_infinity=False)
TEXTS = st.text('ab "#\\,\né/', max_size=130)
VALUES = st.one_of(
    NUMBERS,
    st.booleans(),
    TEXTS,
    st.lists(NUMBERS | TEXTS, max_size=40),
    st.lists(st.lists(NUMBERS, max_size=3), max_size=3),
)
TABLES = st.recursive(
    st.dictionaries(WORDS | st.just("1,0"), VALUES, max_size=3),
    lambda inner: st.dictionaries(WORDS, VALUES | inner | st.lists(inner, max_size=2), max_size=3),
    max_leaves=6,
)


@given(TABLES, st.dictionaries(WORDS | st.just(""), TEXTS))
def test_tables_read_back_whatever_their_comments(tables, comments):
    assert tomllib.loads(commented_toml(tables, comments)) == tables


def test_a_comment_stands_by_its_key_and_only_once():
    tables = {"meters": [{"port": 1}, {"port": 2}]}
    lines = commented_toml(tables, {"meters": "Both", "meters.port": "its number"}).splitlines()
    assert lines[:2] == ["# Both", "[[meters]]"]
    assert lines[2].startswith("port = 1") and lines[2].endswith("# its number")
    assert lines[3:] == ["", "[[meters]]", "port = 2"]
