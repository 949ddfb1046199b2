"""The time tags of a source and its click detectors, with all that happens between pulses."""

import numpy as np

from drivers import Setup
from drivers.detection import channels_of
from labctl.physics.fock import Array
from sim_backend.detectors.click_detectors import LabConfig
from sim_backend.source.clicks import channel_effects, click_law, heralded_laws
from sim_backend.source.source import Source

TAG = np.dtype([("time_ps", "<i8"), ("channel", "<i2")])
_JITTER_PS = 150
_CROSSTALK_LAG_PS = 100
_AFTERPULSE_PS = 100_000


class TagStream:
    """`cables_ps` delay the detectors' channels. Sync and heralds have no delay."""

    def __init__(self, config: LabConfig, setup: Setup, cables_ps: Array) -> None:
        self.source = Source(config.source, setup)
        self._config, self._wiring, self._cables_ps = config, setup.wiring, cables_ps
        self._buckets = config.true_buckets()
        darks = np.array([channel.dark_counts for channel in channels_of(self._buckets)])
        self._darks_per_ps = darks / (config.dark_window_s * 1e12)
        self._period_ps = 1e12 / config.source.pulse_rate_hz

    def law(self, transfer: Array) -> Array:
        """The chance of each bit mask in a pulse. The heralds' bits are above the detectors'."""
        effects = channel_effects(transfer, self._buckets, self._wiring)
        if self._config.source.kind == "heralded":
            law = heralded_laws(self.source, effects).ravel()
        else:
            law = click_law(self.source, effects)
        return np.asarray(law / law.sum())

    def tags(self, law: Array, start_ps: int, end_ps: int, rng: np.random.Generator) -> Array:
        """The tags between those times, in order."""
        config = self._config
        times, masks = self._pulses(law, start_ps, end_ps, rng)
        clicks = []
        for bit, cable_ps in enumerate(self._cables_ps):
            darks = rng.poisson(self._darks_per_ps[bit] * (end_ps - start_ps))
            photons = _jittered(times[masks >> bit & 1 > 0], rng) + cable_ps
            clicks.append(np.append(photons, rng.integers(start_ps, end_ps, darks)))
        by_channel = self._detected(clicks, rng)
        for bit, herald in enumerate(config.herald_channels, start=len(clicks)):
            by_channel[herald] = _jittered(times[masks >> bit & 1 > 0], rng)
        if config.sync_channel is not None:
            by_channel[config.sync_channel] = self._times(np.arange(*self._span(start_ps, end_ps)))
        tags = np.empty(sum(map(len, by_channel.values())), dtype=TAG)
        tags["time_ps"] = np.concatenate(list(by_channel.values()))
        tags["channel"] = np.repeat(list(by_channel), [len(t) for t in by_channel.values()])
        tags = tags[np.argsort(tags["time_ps"], kind="stable")]
        return tags[slice(*np.searchsorted(tags["time_ps"], [start_ps, end_ps]))]

    def _span(self, start_ps: int, end_ps: int) -> tuple[int, int]:
        return round(start_ps / self._period_ps), round(end_ps / self._period_ps)

    def _times(self, pulses: Array) -> Array:
        return np.asarray((pulses + 0.5) * self._period_ps, dtype=np.int64)

    def _pulses(
        self, law: Array, start_ps: int, end_ps: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The time and the bit mask of each pulse in which something fired."""
        first, last = self._span(start_ps, end_ps)
        lit = float(min(law[1:].sum(), 1))
        if self._config.source.continuous:
            times = np.sort(rng.integers(start_ps, end_ps, rng.poisson(lit * (last - first))))
        else:
            chosen = rng.choice(last - first, rng.binomial(last - first, lit), replace=False)
            times = self._times(first + np.sort(chosen))
        if not len(times):
            return times, times
        return times, 1 + rng.choice(len(law) - 1, len(times), p=law[1:] / law[1:].sum())

    def _detected(self, clicks: list[Array], rng: np.random.Generator) -> dict[int, Array]:
        """What each detector makes of its `clicks`: dead time, afterpulses and crosstalk."""
        numbers, truth = self._config.detector_channels, self._config.truth
        if truth is None:
            return dict(zip(numbers, clicks, strict=True))
        fired = {n: _live(t, truth.dead_time_ps) for n, t in zip(numbers, clicks, strict=True)}
        caused = {number: [times] for number, times in fired.items()}
        for number, times in fired.items() if truth.afterpulsing else ():
            trapped = times[rng.random(len(times)) < truth.afterpulsing]
            released = rng.exponential(_AFTERPULSE_PS, len(trapped)).astype(np.int64)
            caused[number].append(trapped + truth.dead_time_ps + released)
        for source, victim, chance in truth.crosstalk:
            leaked = fired[source][rng.random(len(fired[source])) < chance]
            cables = self._cables_ps[numbers.index(victim)] - self._cables_ps[numbers.index(source)]
            caused[victim].append(leaked + cables + _CROSSTALK_LAG_PS)
        return {n: _live(np.concatenate(parts), truth.dead_time_ps) for n, parts in caused.items()}


def _jittered(times_ps: Array, rng: np.random.Generator) -> Array:
    return np.asarray(times_ps + rng.normal(0, _JITTER_PS, len(times_ps)).astype(np.int64))


def _live(times_ps: Array, dead_time_ps: int) -> Array:
    """The clicks of a detector that is blind for `dead_time_ps` after each one that it gives."""
    times_ps = np.sort(times_ps, kind="stable")
    while dead_time_ps and (soon := np.diff(times_ps) < dead_time_ps).any():
        # A click that follows a doubtful one has to wait for the next round.
        lost = soon & ~np.append(False, soon[:-1])
        times_ps = times_ps[np.append(True, ~lost)]
    return times_ps
