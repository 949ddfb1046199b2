import numpy as np
import pytest

from drivers.tags.delays import find_delays
from drivers.tags.rules import TagRules

CABLES_PS = {1: 3_000, 2: 44_000, 3: 21_500}
PULSES = 400_000


def tags_of(fired, period_ps, rng, with_sync):
    """`fired` has a row for each pulse and a column for each of the channels 1 to 3."""
    times, channels = [], []
    for (channel, cable), column in zip(CABLES_PS.items(), fired.T, strict=True):
        pulses = np.flatnonzero(column)
        times.append(pulses * period_ps + cable + rng.normal(0, 150, len(pulses)).astype(int))
        channels.append(np.full(len(pulses), channel))
    if with_sync:
        times.append(np.arange(PULSES) * period_ps)
        channels.append(np.full(PULSES, 4))
    times, channels = np.concatenate(times), np.concatenate(channels)
    return times[times.argsort()], channels[times.argsort()]


def photons_in_each_pulse(photons, rng):
    reached = rng.choice(4, (PULSES, photons), p=[0.03, 0.03, 0.03, 0.91])
    return (reached[..., None] == np.arange(3)).any(axis=1)


SOURCES = {
    "one photon": lambda rng: photons_in_each_pulse(1, rng),
    "two photons": lambda rng: photons_in_each_pulse(2, rng),
    "pairs": lambda rng: photons_in_each_pulse(2, rng) & (rng.random((PULSES, 1)) < 0.2),
}


@pytest.mark.parametrize("with_sync", [False, True])
@pytest.mark.parametrize("period_ps", [12_500, 250_000])
@pytest.mark.parametrize("source", SOURCES)
def test_a_pulsed_source_is_aligned_on_the_right_pulse(source, period_ps, with_sync):
    rng = np.random.default_rng(0)
    rules = TagRules(
        buckets=[{"channels": [1]}, {"channels": [2, 3]}],
        window_ps=2000,
        sync_channel=4 if with_sync else None,
    )
    found = find_delays(*tags_of(SOURCES[source](rng), period_ps, rng, with_sync), rules)
    arrivals = [cable + found[channel] for channel, cable in CABLES_PS.items()]
    assert np.ptp(arrivals) < 100
    if with_sync:
        assert abs(arrivals[0]) < 100


@pytest.mark.parametrize("seed", range(10))
def test_a_dim_channel_is_not_aligned_on_the_one_peak_that_clears_the_noise(seed):
    """Against channel 1, the peaks of channel 3 are about as high as the least that counts."""
    rng = np.random.default_rng(seed)
    reached = rng.choice(4, (PULSES, 2), p=[0.01, 0.2, 0.001, 0.789])
    fired = (reached[..., None] == np.arange(3)).any(axis=1)
    rules = TagRules(buckets=[{"channels": [1]}, {"channels": [2, 3]}], window_ps=2000)
    found = find_delays(*tags_of(fired, 250_000, rng, with_sync=False), rules)
    assert np.ptp([cable + found[channel] for channel, cable in CABLES_PS.items()]) < 200
