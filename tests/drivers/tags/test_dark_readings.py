"""The analysis of exact counts from rise-time detectors whose dark tags read as any number."""

import itertools
from collections import Counter

import numpy as np
from scipy.stats import binom

import labctl
from labctl.experiment import build_schedule
from tests.support.builders import experiment, simulate, write

TRANSMISSION, DARK_RATE_HZ, TRIGGERS = 0.01, 5000, 1e11
# In a window from -500 to 500 ps, these read 1 for 300 ps, 2 for 200 ps and 3 for 400 ps.
THRESHOLDS_PS = [400, 100, -100]
DARK_CHANCES = DARK_RATE_HZ * 1e-12 * np.array([0, 300, 200, 400])
DARK_CHANCES[0] = 1 - DARK_CHANCES.sum()


def reading_chances(arrived):
    """The earlier tag decides, so a bucket reads the greater of its photons and its dark tag."""
    chances = Counter()
    for absorbed, dark in itertools.product(range(arrived + 1), range(4)):
        chance = binom.pmf(absorbed, arrived, TRANSMISSION) * DARK_CHANCES[dark]
        chances[max(absorbed, dark)] += chance
    return chances


def write_patterns(wanted):
    schedule, lossless = build_schedule(wanted), simulate(wanted).counts
    lines = [",".join([*schedule.label_names, "pattern", "count"])]
    for labels, counts in zip(schedule.labels.tolist(), lossless, strict=True):
        events = Counter()
        for (n_a, n_b), share in zip(schedule.outcomes, counts / counts.sum(), strict=True):
            for (a, p), (b, q) in itertools.product(
                reading_chances(n_a).items(), reading_chances(n_b).items()
            ):
                events[2**a - 1 + 8 * (2**b - 1)] += TRIGGERS * share * p * q
        lines += [",".join(map(str, [*labels, mask, round(n)])) for mask, n in events.items()]
    return write("patterns.csv", "\n".join(lines))


def test_a_stated_dark_rate_takes_out_the_dark_tags_that_read_as_a_whole_event():
    wanted, errors = experiment(seed=1), {}
    table = write_patterns(wanted)
    for rate_hz in (0, DARK_RATE_HZ):
        keys = f'kind = "rise_time", thresholds = {THRESHOLDS_PS}, dark_rate_hz = {rate_hz}'
        buckets = ", ".join(f"{{ channels = [{channel}], {keys} }}" for channel in (1, 2))
        rules = write("rules.toml", f"sync_channel = 3\nwindow_ps = 1000\nbuckets = [{buckets}]")
        labctl.import_counts(table, experiment=wanted, tags=rules)
        errors[rate_hz] = np.abs(labctl.analyze("last").rho_hw - wanted.target().rho_hw()).max()
    assert errors[0] > 0.003
    assert errors[DARK_RATE_HZ] < errors[0] / 10
