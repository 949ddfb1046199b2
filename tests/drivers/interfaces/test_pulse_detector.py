"""From a driver's pulse values to counts."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers import (
    BenchError,
    ConfigError,
    Exposure,
    PulseDetector,
    PulseDetectorConfig,
    Setup,
    SpoiledExposure,
    Wiring,
)

PLAIN = [{"thresholds": [0.5, 1.5]}] * 2


class Scripted(PulseDetector):
    """Its gate number i has the chunks that `script(i)` gives."""

    def __init__(self, script, buckets=PLAIN, **settings):
        super().__init__(PulseDetectorConfig(buckets=buckets, **settings))
        self.script, self.gates = script, []

    def identify(self):
        return "scripted"

    def pulses(self, seconds):
        self.gates.append(seconds)
        yield from self.script(len(self.gates) - 1)


def one_value_at_a_time(value, bucket):
    if math.isnan(value):
        return 0
    if bucket["falling"]:
        return sum(value <= threshold for threshold in bucket["thresholds"])
    return sum(value >= threshold for threshold in bucket["thresholds"])


@st.composite
def buckets_and_rows(draw):
    buckets = []
    for _ in range(draw(st.integers(2, 4))):
        falling = draw(st.booleans())
        thresholds = sorted(draw(st.sets(st.integers(-4, 4), min_size=1)), reverse=falling)
        buckets.append({"thresholds": thresholds, "falling": falling})
    value = st.integers(-5, 5) | st.floats(allow_infinity=False) | st.just(math.nan)
    return buckets, draw(st.lists(st.tuples(*[value] * len(buckets)), max_size=30))


@settings(max_examples=150)
@given(buckets_and_rows(), st.lists(st.integers(0, 30), max_size=6))
def test_any_chunking_matches_a_plain_loop(drawn, cuts):
    buckets, rows = drawn
    values = np.array(rows, dtype=float).reshape(-1, len(buckets))
    stated = [{"thresholds": b["thresholds"]} if len(b["thresholds"]) > 1 else b for b in buckets]
    detector = Scripted(lambda _: np.split(values, sorted(cuts)), stated)
    counts = detector.count(Exposure(2, 1.0))
    assert counts.histogram == Counter(tuple(map(one_value_at_a_time, r, buckets)) for r in rows)
    assert counts.patterns is None
    np.testing.assert_array_equal(detector.pulse_values(1.0), values)


def test_it_stops_after_the_gate_with_enough_events_and_checks_in_at_each_chunk():
    detector = Scripted(lambda _: [[[1, 1], [0, 0]], [[2, 0], [1, 0]]], gate_s=0.25)
    checkpoints = []
    detector.on_checkpoint = checkpoints.append
    counts = detector.count(Exposure(2, 10.0, events=5))
    assert counts.histogram == {(1, 1): 3, (0, 0): 3, (2, 0): 3, (1, 0): 3}
    assert counts.seconds == 0.75
    assert checkpoints == [0.25, None, None] * 3


def test_a_dark_source_spoils_the_exposure():
    detector = Scripted(lambda _: [np.zeros((5000, 2))])
    with pytest.raises(SpoiledExposure, match="dark"):
        detector.count(Exposure(2, 1.0, min_click_rate_hz=1000))


@pytest.mark.parametrize("lit_triggers", [(8000, 8000, 0), (6500,)])
def test_light_that_drops_between_gates_or_within_one_spoils_the_exposure(lit_triggers):
    def script(gate):
        return [np.ones((lit_triggers[gate], 2)), np.zeros((8000 - lit_triggers[gate], 2))]

    with pytest.raises(SpoiledExposure, match="fell"):
        Scripted(script).count(Exposure(2, len(lit_triggers)))
    assert Scripted(script, steadiness=0).count(Exposure(2, len(lit_triggers))).accepted(2)


def test_a_buffer_may_be_filled_again_and_a_masked_value_is_no_pulse():
    def script(_):
        buffer = np.zeros((1, 2))
        for value in (1, 2):
            buffer[:] = value
            yield buffer
        yield np.ma.array([[7, 1]], mask=[[True, False]], dtype=np.uint16)

    detector = Scripted(script)
    np.testing.assert_array_equal(detector.pulse_values(1), [[1, 1], [2, 2], [np.nan, 1]])
    assert detector.count(Exposure(2, 1)).histogram == {(1, 1): 1, (2, 2): 1, (0, 1): 1}


@pytest.mark.parametrize(
    ("chunk", "cause"),
    [
        (np.ones(2), r"shape \(2,\)"),
        (np.ones((2, 5)), r"shape \(2, 5\)"),
        (np.ones((4, 0)), r"shape \(4, 0\)"),
        (np.ones((4, 2, 2)), "shape"),
        (1.0, "shape"),
        ([[1, 2], [1]], "differ in length"),
        ([[1, -np.inf]], "infinite value for bucket 2"),
        ([[1j, 1]], "complex"),
        ([["1", "2"]], "real numbers"),
        ([[None, 1]], "real numbers"),
    ],
)
def test_a_bad_array_is_named_and_never_counted(chunk, cause):
    detector = Scripted(lambda _: [np.ones((3, 2)), chunk])
    for action in (lambda: detector.count(Exposure(2, 1)), lambda: detector.pulse_values(1)):
        with pytest.raises(BenchError, match=f"Scripted.pulses gave .*{cause}") as raised:
            action()
        assert not isinstance(raised.value, SpoiledExposure)


@pytest.mark.parametrize(
    ("bucket", "cause"),
    [
        ({"thresholds": [1, 3, 2]}, "rise or fall"),
        ({"thresholds": [1, 1]}, "rise or fall"),
        ({"thresholds": []}, "at least 1"),
        ({"thresholds": [1, math.nan]}, "finite"),
        ({"thresholds": [1, 2], "falling": True}, "contradicts"),
        ({"thresholds": [2, 1], "falling": False}, "contradicts"),
        ({"thresholds": [1, 2], "readout": np.eye(2)}, "needs 3 rows"),
    ],
)
def test_bad_thresholds_are_refused(bucket, cause):
    with pytest.raises(ValidationError, match=cause):
        PulseDetectorConfig(buckets=[bucket, {}])


def test_without_thresholds_it_records_but_does_not_count():
    detector = Scripted(lambda _: [np.ones((3, 2))], [PLAIN[0], {}])
    detector.prepare(Setup(Wiring((0,), ((0,), (1,))), photons=5))
    with pytest.raises(ConfigError, match=r"bucket 2 has no thresholds.*labctl pulses"):
        detector.count(Exposure(2, 1))
    assert detector.gates == []
    assert detector.pulse_values(2.5).shape == (9, 2)


def test_the_top_reading_is_described_as_that_many_or_more():
    detector = Scripted(list, [{"thresholds": [1, 2], "efficiency": 0.5}] * 2)
    of_three_photons = detector.describe_buckets()[0].response(3)[:, 3]
    assert of_three_photons == pytest.approx([1 / 8, 3 / 8, 4 / 8, 0])
    with pytest.raises(ConfigError, match="too few thresholds"):
        detector.prepare(Setup(Wiring((0,), ((0,), (1,))), photons=5))
