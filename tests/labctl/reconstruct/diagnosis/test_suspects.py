"""The faults that visible-mle tries on a run. The counts come from permanents."""

import itertools
from functools import cache

import numpy as np
import pytest
from scipy.linalg import block_diag

from drivers.detection import Bucket, Channel, bucket_sums
from labctl import Experiment
from labctl.experiment import build_schedule
from labctl.reconstruct import Data, Options, reconstruct
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import Systematics
from tests.support.builders import haar

MODES, PHOTONS = 4, 3
SCHEDULE = build_schedule(Experiment(modes=MODES, photons=PHOTONS, schedule="compact"))
FED = haar(MODES, 5)[:, :PHOTONS]
OVERLAPS = np.array([[1, 0.97, 0.9], [0.97, 1, 0.85], [0.9, 0.85, 1]])
CHANNELS = [Channel(number=c, output=c) for c in range(2 * MODES)]
BUCKETS = (Bucket.of_channels(CHANNELS[:MODES]), Bucket.of_channels(CHANNELS[MODES:]))
FIRED = np.array(list(itertools.combinations(range(2 * MODES), PHOTONS)))


@cache
def setting(index):
    """Its transfer matrix, and the weight of each row of `FIRED` on perfect detectors."""
    turned = block_diag(haar(MODES, index), haar(MODES, 100 + index))
    transfer = turned @ SCHEDULE.unitaries()[index, :, :MODES]
    orders = list(itertools.permutations(range(PHOTONS)))
    paths = [(transfer @ FED)[FIRED, order].prod(axis=1) for order in orders]
    alike = [[OVERLAPS[first, second].prod() for second in orders] for first in orders]
    return transfer, np.einsum("pk,pq,qk->k", np.conj(paths), alike, paths).real


def analysed(shots, efficiency):
    """A run on detectors that are all described as perfect."""
    rng, records = np.random.default_rng(0), []
    for i in range(len(SCHEDULE)):
        transfer, weights = setting(i)
        weights = weights * np.array(efficiency)[FIRED].prod(axis=1)
        counts = rng.multinomial(shots, weights / weights.sum())
        patterns = dict(zip((1 << FIRED).sum(axis=1).tolist(), counts.tolist(), strict=True))
        records.append(Record(0, i, bucket_sums(patterns, BUCKETS), patterns, transfer))
    data = Data.gather(SCHEDULE, records, BUCKETS, SCHEDULE.ports, Systematics(fed_modes=FED))
    return reconstruct(data, None, None, Options())


@pytest.mark.parametrize("shots", [100, 2000])
def test_what_few_configurations_leave_open_is_not_put_down_to_the_efficiencies(shots):
    result = analysed(shots, [1.0] * 8)
    assert not result.warnings and "efficiencies are off" not in " ".join(result.notes)


@pytest.mark.parametrize(
    ("efficiency", "words"),
    [
        ([1, 1, 0.8, 1, 1, 1, 1, 1], "channel 2 is about 0.8"),
        ([1, 0.85, 0.8, 1, 0.9, 1, 0.8, 0.95], "several efficiencies differ"),
    ],
)
def test_efficiencies_that_do_differ_are_still_named(efficiency, words):
    result = analysed(2000, efficiency)
    assert result.fit.cause == "efficiency" and words in result.warnings[0]
