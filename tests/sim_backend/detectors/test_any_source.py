"""Every kind of source on every kind of detector, against brute force."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

from drivers import ConfigError, Exposure
from drivers.detection import Bucket
from labctl import Experiment, InputError
from labctl.bench.bench import build_bench
from labctl.experiment import build_schedule
from labctl.files.settings import Document
from labctl.program.compiling import compile_program
from labctl.program.wiring import wire
from sim_backend.detectors.readings import reading_chances
from tests.support.builders import haar, pairs
from tests.support.internal_modes import mixed, source_law

UNEQUAL = {"visibility": [[1, 0.7], [0.7, 1]], "transmission": [0.9, 0.5]}
SOURCES = {
    "plain": {},
    "one visibility": {"visibility": 0.7, "transmission": 0.6, "extra_photon": 0.1},
    "unequal": UNEQUAL,
    "dot": UNEQUAL | {"kind": "dot", "g2": 0.2},
    "pair": UNEQUAL | {"kind": "pair", "pair_probability": 0.01, "extra_photon": 0.1},
    "heralded": UNEQUAL | {"kind": "heralded", "pair_probability": 0.02, "herald_efficiency": 0.9},
}
EFFICIENCY = 0.8
READOUT = [[0.98, 0.08, 0.0], [0.02, 0.9, 0.08], [0.0, 0.02, 0.9], [0.0, 0.0, 0.02]]
PERFECT = np.eye(3).tolist()


def counter(n):
    return {n: 1}


def two_click_detectors(n):
    return {0: 1} if n == 0 else {1: 2 ** (1 - n), 2: 1 - 2 ** (1 - n)}


def three_channels(n):
    return {min(n, 3): 1}


def miscounting(n):
    wrong = {n - 1: 0.08 if n else 0, n + 1: 0.02}
    chances = wrong | {n: 1 - sum(wrong.values())}
    return mixed((p, {min(k, 3): 1}) for k, p in chances.items() if p)


def detector(driver, first, second, **keys):
    buckets = [{"efficiency": EFFICIENCY} | bucket for bucket in (first, second)]
    return {"driver": driver, "buckets": buckets, **keys}


CLICKS = {"channels": [1, 2]}
NUMBER = {"channels": [3, 4, 5], "kind": "number"}
MISCOUNTING = {"channels": [6, 7, 8], "kind": "number", "readout": READOUT}
# Pulses so sharp that these thresholds never err.
SENSOR = {"thresholds": [0.5, 1.5, 2.5]}
SHARP_SENSOR = {"noise": 0.02, "escape": 0, "background": 0}
RISE_TIME = {"channels": [1], "kind": "rise_time", "thresholds": [400, 256, 192]}
SHARP_NANOWIRE = {"nanowires": [{"jitter_ps": 1, "tail_ps": 1, "noise_ps": 1}]}
# The [detector] table, and what each bucket reads when it absorbs n photons.
DETECTORS = {
    "counters": (detector("sim-buckets", {}, {}), counter, counter),
    "tree and readout": (
        detector("sim-buckets", {"detectors": 2}, {"readout": READOUT}),
        two_click_detectors,
        miscounting,
    ),
    "hidden readout": (
        detector("sim-buckets", {"readout": PERFECT}, {}, truth={"readout": [READOUT, []]}),
        miscounting,
        counter,
    ),
    "clicks": (
        detector("sim-clicks", CLICKS, {"channels": [3, 4]}),
        two_click_detectors,
        two_click_detectors,
    ),
    "numbers": (detector("sim-clicks", NUMBER, MISCOUNTING), three_channels, miscounting),
    "clicks and number": (
        detector("sim-clicks", CLICKS, NUMBER, truth={"readout": [[], READOUT]}),
        two_click_detectors,
        miscounting,
    ),
    "tags": (
        detector("sim-tags", CLICKS, {"channels": [3, 4]}, sync_channel=9),
        two_click_detectors,
        two_click_detectors,
    ),
    "tags of clicks and number": (
        detector("sim-tags", CLICKS, MISCOUNTING, sync_channel=9),
        two_click_detectors,
        miscounting,
    ),
    "rise time and number": (
        detector("sim-tags", RISE_TIME, NUMBER, sync_channel=9, truth=SHARP_NANOWIRE),
        three_channels,
        three_channels,
    ),
    "sensors": (
        detector("sim-tes", SENSOR, SENSOR, truth=[SHARP_SENSOR] * 2),
        three_channels,
        three_channels,
    ),
}
UNITARY = haar(2, 5)


def counting(table):
    """The detector, behind a chip that applies UNITARY to a photon in each input."""
    circuit = {"schedule": "unitaries", "unitaries": [pairs(UNITARY)]}
    wanted = Experiment(modes=2, photons=2, shots=1, preparation={"fock": [1, 1]}, **circuit)
    bench = build_bench(Document("test", {"chip": {"driver": "sim-mesh"}, "detector": table}), "t")
    program = compile_program(wanted, build_schedule(wanted), bench, wire(bench, wanted))
    bench.chip.apply(program.settings[0])
    return bench.detector


@cache
def absorbed(source):
    return source_law(math.sqrt(EFFICIENCY) * UNITARY, [0, 1], SOURCES[source])


def expected_readings(source, first, second):
    return mixed(
        (chance * p * q, {(j, k): 1})
        for (a, b), chance in absorbed(source).items()
        for (j, p), (k, q) in itertools.product(first(a).items(), second(b).items())
    )


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", DETECTORS)
def test_any_source_works_with_any_detector(name, source):
    table, first, second = DETECTORS[name]
    keys = SOURCES[source] | {"pulse_rate_hz": 1e5}
    is_tagged = table["driver"] == "sim-tags"
    if is_tagged and source == "heralded":
        # Every pulse of the pump has a sync tag, and both heralds fire in one of 3,000.
        table = table | {"herald_channels": [10, 11]}
        keys["pulse_rate_hz"] = 5e6
    counts = counting(table | {"source": keys}).count(Exposure(2, 0.5, seed=(1,))).histogram
    law = expected_readings(source, first, second)
    # A tagger may leave out the pulses without a click.
    outcomes = [outcome for outcome in {*law, *counts} if sum(outcome) or not is_tagged]
    seen = np.array([counts.get(outcome, 0) for outcome in outcomes])
    chances = np.array([law.get(outcome, 0) for outcome in outcomes])
    # Brute force leaves out pulses of many pairs.
    chances = np.maximum(chances / chances.sum(), 1e-5)
    assert seen.sum() > 500
    tails = np.minimum(
        stats.binom.cdf(seen, seen.sum(), chances), stats.binom.sf(seen - 1, seen.sum(), chances)
    )
    assert tails.min() > 1e-5


@pytest.mark.parametrize("name", DETECTORS)
def test_a_continuous_source_needs_detectors_without_a_trigger(name):
    table = DETECTORS[name][0] | {"source": {"continuous": True}}
    if name.startswith("tags"):
        del table["sync_channel"]
        assert counting(table).count(Exposure(2, 0.02)).accepted(2) > 1000
    else:
        with pytest.raises(InputError, match="a continuous source has no"):
            counting(table)


@pytest.mark.parametrize(
    "keys", [{"buckets": [RISE_TIME, NUMBER]}, {"truth": {"resolution_ps": 4}}]
)
def test_what_shows_only_in_time_tags_is_refused_without_them(keys):
    with pytest.raises(InputError, match="only in the time tags"):
        counting(detector("sim-clicks", CLICKS, NUMBER, sync_channel=9) | keys)


@pytest.mark.parametrize("name", DETECTORS)
def test_too_few_buckets_are_refused(name):
    tables = {"chip": {"driver": "sim-mesh"}, "detector": DETECTORS[name][0]}
    wanted = Experiment(modes=3, photons=2, shots=1, schedule="direct", state={"random": 0})
    with pytest.raises(ConfigError, match="3 buckets"):
        wire(build_bench(Document("test", tables), "test"), wanted)


def test_every_reading_is_kept_however_many_too_high():
    wild = np.full((6, 3), 0.1) + 0.4 * np.eye(6, 3)
    buckets = counting(detector("sim-buckets", {"readout": wild}, {"readout": wild}))
    chances = dict(zip(buckets.outcomes, buckets.probabilities((0,)), strict=True))
    assert chances[5, 5] == pytest.approx(0.01)


@pytest.mark.parametrize("driver", ["sim-buckets", "sim-clicks"])
def test_dark_counts_come_before_the_readout(driver):
    dark = {"readout": READOUT, "dark_counts": 0.2}
    if driver == "sim-clicks":
        dark = MISCOUNTING | {"dark_rate_hz": 0.2 / 2e-9}
    other = CLICKS if driver == "sim-clicks" else {}
    table = detector(driver, dark, other, source={"transmission": 1e-12})
    counts = counting(table).count(Exposure(2, 1e6)).histogram
    expected = mixed((stats.poisson.pmf(n, 0.2), miscounting(n)) for n in range(20))
    assert {k: counts[k, 0] / 1e12 for k in range(4)} == pytest.approx(expected, abs=2e-6)


def test_a_run_is_told_the_declared_readout_or_none():
    stated = {"readout": PERFECT, "readout_std": 0.01}
    table = detector("sim-buckets", stated, {}, truth={"readout": [READOUT, []]})
    assert counting(table).describe_buckets()[0] == Bucket(efficiency=EFFICIENCY, **stated)
    assert counting(table | {"declared": False}).describe_buckets() == (Bucket(), Bucket())


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (detector("sim-buckets", {}, {}, truth={"readout": [READOUT]}), "one for each bucket"),
        (detector("sim-buckets", {}, {}, truth={"efficiency": [1, 2]}), "truth.efficiency"),
        (detector("sim-buckets", {}, {}, truth={"readout": [[[1, 1], [1, 1]], []]}), "adds up"),
        (
            detector("sim-buckets", {"detectors": 2}, {}, truth={"readout": [READOUT, []]}),
            "leave out detectors",
        ),
        ({"driver": "sim-buckets", "truth": {"efficiency": [1, 1]}}, "truth needs buckets"),
        (detector("sim-clicks", CLICKS, NUMBER, truth={"readout": [READOUT, []]}), "its kind"),
    ],
)
def test_a_truth_that_cannot_be_is_refused(table, reason):
    with pytest.raises(InputError, match=reason):
        counting(table)


@pytest.mark.parametrize("keys", [{}, {"detectors": 3}, {"readout": READOUT}])
def test_the_simulator_and_the_estimators_agree_on_a_bucket(keys):
    bucket = Bucket(efficiency=0.7, dark_counts=0.01, **keys)
    thinned = stats.binom.pmf(np.arange(6)[:, None], np.arange(6), 0.7)
    simulated = reading_chances(bucket, 5, top=6)[:6] @ thinned
    assert simulated == pytest.approx(bucket.response(5), abs=1e-8)
