"""Tables with the photons or clicks at each output."""

from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from drivers.detection import Bucket, Channel
from labctl.errors import InputError
from labctl.files.counts import open_counts
from labctl.files.output_patterns import read_clicks, read_photon_numbers
from labctl.schedules.standard import standard
from tests.support.builders import write
from tests.support.other_processor import write_rows

SCHEDULE = standard(3, 2)
RULES = """window_ps = 1000
[[buckets]]
channels = [1, 2, 3]
outputs = [0, 1, 2]
[[buckets]]
channels = [4, 5, 6]
outputs = [3, 4, 5]
"""


def table_of(events):
    """The `events` of each pattern, as those of configuration 2."""
    outputs = [f"n_{i}" for i in range(len(next(iter(events))))]
    rows = [[0, 1, 0, 2, *pattern, count] for pattern, count in events.items()]
    write_rows("t.csv", [[*"klrm", *outputs, "count"], *rows])
    return open_counts(Path("t.csv"))


def buckets_on(outputs):
    channels = [Channel(number=i, output=output) for i, output in enumerate(outputs)]
    return [Bucket.of_channels(channels[:3]), Bucket.of_channels(channels[3:])]


def some_events(most):
    patterns = st.tuples(*[st.integers(0, most)] * 8)
    return st.dictionaries(patterns, st.integers(1, 10**12), min_size=1)


@given(some_events(most=3))
def test_photons_are_summed_and_those_of_further_outputs_are_lost(events):
    wanted = Counter()
    for pattern, count in events.items():
        wanted[sum(pattern[:3]), sum(pattern[3:6])] += count
    assert read_photon_numbers(table_of(events), SCHEDULE, trusted=True) == {2: wanted}


@given(some_events(most=1), st.permutations(range(6)))
def test_a_click_sets_the_bit_of_the_channel_on_its_output(events, outputs):
    wanted = Counter()
    for pattern, count in events.items():
        wanted[int("".join(str(pattern[output]) for output in reversed(outputs)), 2)] += count
    assert read_clicks(table_of(events), SCHEDULE, buckets_on(outputs)) == {2: wanted}


def test_much_light_in_further_outputs_is_noticed():
    table = table_of({(2, 0, 0, 0, 0, 0, 0): 6, (1, 0, 0, 0, 0, 0, 1): 4})
    read_photon_numbers(table, SCHEDULE, trusted=False)
    assert "20% of the photons" in table.notices[0]


def test_one_threshold_detector_among_others_is_found():
    table = table_of({(2, 0, 0, 0, 0, 0): 100, (1, 0, 0, 0, 1, 0): 5000, (1, 1, 0, 0, 0, 0): 20})
    with pytest.raises(InputError, match=r"two photons in n_4, so"):
        read_photon_numbers(table, SCHEDULE, trusted=False)


def test_stating_the_detectors_overrules_the_suspicion():
    table_of({(0, 1, 0, 0, 1, 0): 5, (0, 0, 1, 0, 1, 0): 5})
    write("e.toml", "modes = 3\nphotons = 2")
    with pytest.raises(InputError, match="--detectors 0 0"):
        labctl.import_counts("t.csv", experiment="e.toml", partial=True)
    assert labctl.import_counts("t.csv", 3, 2, partial=True, detectors=[0, 0]) == 1


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ((0, 2, 0, 0, 0, 0), "line 2, column n_1: 2 photons"),
        ((0, 1, 1, 0, 0), "no column n_5"),
        ((0, 1, 1, 0, "", 0), "line 2, column n_4: no value"),
        ((0, 1, 1, 0, -1, 0), "negative"),
    ],
)
def test_a_bad_row_of_clicks_is_named(pattern, cause):
    with pytest.raises(InputError, match=cause):
        read_clicks(table_of({pattern: 1}), SCHEDULE, buckets_on(range(6)))


def test_a_pattern_may_be_listed_once():
    table = table_of({(1, 1, 0, 0, 0, 0): 1, ("01", 1, 0, 0, 0, 0): 2})
    with pytest.raises(InputError, match="line 3: duplicate of line 2"):
        read_clicks(table, SCHEDULE, buckets_on(range(6)))


def test_clicks_need_each_channels_output_and_the_matrices():
    table = table_of({(1, 1, 0, 0, 0, 0): 1})
    with pytest.raises(InputError, match="an output of its own"):
        read_clicks(table, SCHEDULE, buckets_on([None] * 6))
    with pytest.raises(InputError, match="add --transfer"):
        labctl.import_counts("t.csv", 3, 2, tags=write("r.toml", RULES), partial=True)
