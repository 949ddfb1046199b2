import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.errors import InputError
from labctl.store.pooling.selection import (
    Selection,
    moment_text,
    passes_text,
    read_moment,
    read_passes,
)

PASSES = st.frozensets(st.tuples(st.none() | st.integers(1, 30), st.integers(0, 40)), min_size=1)
INTO_THE_RUN = st.timedeltas(timedelta(0), timedelta(days=400))
ZONES = st.integers(-48, 56).map(lambda quarters: timezone(timedelta(minutes=15 * quarters)))
DATES = st.datetimes(datetime(2000, 1, 1), datetime(2100, 1, 1), timezones=ZONES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0-2,5", {(None, 0), (None, 1), (None, 2), (None, 5)}),
        (" 4 , 1 - 2,2", {(None, 1), (None, 2), (None, 4)}),
        ("0,3:1,4,7:2", {(None, 0), (3, 1), (3, 4), (7, 2)}),
        (3, {(None, 3)}),
        (range(2), {(None, 0), (None, 1)}),
    ],
)
def test_passes_are_read(text, expected):
    assert read_passes(text) == expected


@pytest.mark.parametrize(
    "bad", ["", "1,", "2-1", "-1", "1.5", "1 2", "a", "0-999999999", [], [-1], [0.5], [True, False]]
)
def test_what_names_no_passes_is_refused(bad):
    with pytest.raises(InputError):
        read_passes(bad)


@given(PASSES)
def test_passes_come_back_from_their_text(passes):
    assert read_passes(passes_text(passes)) == passes


@given(INTO_THE_RUN | DATES)
def test_a_time_comes_back_from_its_text(moment):
    assert read_moment(moment_text(read_moment(moment))) == moment


@given(st.text("0123456789-:,. TZ+hmins", max_size=26) | st.text(max_size=8))
def test_any_text_is_refused_as_bad_input_or_is_stored_as_it_was_read(text):
    for name in ("passes", "skip_passes", "since", "until", "skip"):
        read = None
        with suppress(InputError):
            read = Selection.read(**{name: text})
        assert read is None or Selection.read(**read.as_text()) == read != Selection()


@pytest.mark.parametrize(
    ("text", "seconds"), [("2h", 7200), ("90min", 5400), ("1h 30min", 5400), ("1.5 s", 1.5)]
)
def test_a_time_into_the_run_has_a_unit(text, seconds):
    assert read_moment(text) == timedelta(seconds=seconds)


@pytest.mark.parametrize("bad", ["90", "14:30", "2m", "-1h", "h", "2027-13-01", timedelta(-1), 5])
def test_what_is_no_time_is_refused(bad):
    with pytest.raises(InputError, match="is no time"):
        read_moment(bad)


@pytest.mark.parametrize(
    "bad", [{"skip": "2h"}, {"skip": ".."}, {"skip": "3h..2h"}, {"since": "2h", "until": "120min"}]
)
def test_a_stretch_of_time_needs_a_start_before_its_end(bad):
    with pytest.raises(InputError):
        Selection.read(**bad)


@pytest.fixture
def _central_europe():
    if not hasattr(time, "tzset"):
        pytest.skip("the zone cannot be set")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("_central_europe")
def test_a_bare_time_is_local_and_is_stored_in_utc():
    assert read_moment("2027-01-31T14:30") == datetime(2027, 1, 31, 13, 30, tzinfo=UTC)
    assert Selection.read(since="2027-07-31 14:30").as_text() == {"since": "2027-07-31T12:30:00Z"}
    with pytest.raises(InputError, match="the clocks change"):
        read_moment("2027-10-31T02:30")
