"""Simulated time tags, with jitter, dark counts, dead time, afterpulses and crosstalk."""

import numpy as np

from drivers import Setup
from drivers.detection import channels_of
from labctl.physics.fock import Array
from sim_backend.detectors.lab_config import LabConfig
from sim_backend.source.clicks import channel_effects, click_distribution, heralded_distributions
from sim_backend.source.source import SimulatedSource

TAG = np.dtype([("time_ps", "<i8"), ("channel", "<i2")])
# The rms timing jitter of a click: well inside the default window of 2 ns.
_JITTER_PS = 150
# A crosstalk click follows its cause so closely that both fall in one window.
_CROSSTALK_LAG_PS = 100
# The mean delay of an afterpulse after the dead time: far outside its cause's window.
_AFTERPULSE_PS = 100_000


class TagStream:
    """Draws the time tags of the source and detectors of `config`, for the run of `setup`.

    `cables_ps` delay the detectors, but not the sync and the heralds.
    """

    def __init__(self, config: LabConfig, setup: Setup, cables_ps: Array) -> None:
        self.source = SimulatedSource(config.source, setup)
        self._config = config
        self._wiring = setup.wiring
        self._cables_ps = cables_ps
        self._buckets = config.true_buckets()
        darks = np.array([channel.dark_counts for channel in channels_of(self._buckets)])
        self._darks_per_ps = darks / (config.dark_window_s * 1e12)
        self._period_ps = 1e12 / config.source.pulse_rate_hz

    def law(self, transfer: Array) -> Array:
        """The distribution of a pulse's click mask. The heralds' bits are above the detectors'."""
        effects = channel_effects(transfer, self._buckets, self._wiring)
        if self._config.source.kind == "heralded":
            law = heralded_distributions(self.source, effects).ravel()
        else:
            law = click_distribution(self.source, effects)
        return np.asarray(law / law.sum())

    def tags(self, law: Array, start_ps: int, end_ps: int, rng: np.random.Generator) -> Array:
        """Draw the tags in an interval, in order of time.

        Args:
            law: The distribution of the click mask, from the method `law`.
            start_ps, end_ps: The interval, without its end.
            rng: Draws the clicks, the jitter and the Poissonian dark counts.
        """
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
        click_chance = float(min(law[1:].sum(), 1))
        if self._config.source.continuous:
            times = np.sort(
                rng.integers(start_ps, end_ps, rng.poisson(click_chance * (last - first)))
            )
        else:
            chosen = rng.choice(
                last - first, rng.binomial(last - first, click_chance), replace=False
            )
            times = self._times(first + np.sort(chosen))
        if not len(times):
            return times, times
        return times, 1 + rng.choice(len(law) - 1, len(times), p=law[1:] / law[1:].sum())

    def _detected(self, clicks: list[Array], rng: np.random.Generator) -> dict[int, Array]:
        """Each channel's `clicks` after dead time, afterpulses and crosstalk."""
        numbers = self._config.detector_channels
        truth = self._config.truth
        if truth is None:
            return dict(zip(numbers, clicks, strict=True))
        fired = {
            n: _apply_dead_time(t, truth.dead_time_ps) for n, t in zip(numbers, clicks, strict=True)
        }
        caused = {number: [times] for number, times in fired.items()}
        if truth.afterpulsing:
            for number, times in fired.items():
                trapped = times[rng.random(len(times)) < truth.afterpulsing]
                released = rng.exponential(_AFTERPULSE_PS, len(trapped)).astype(np.int64)
                caused[number].append(trapped + truth.dead_time_ps + released)
        for source, victim, chance in truth.crosstalk:
            leaked = fired[source][rng.random(len(fired[source])) < chance]
            cables = self._cables_ps[numbers.index(victim)] - self._cables_ps[numbers.index(source)]
            caused[victim].append(leaked + cables + _CROSSTALK_LAG_PS)
        return {
            n: _apply_dead_time(np.concatenate(parts), truth.dead_time_ps)
            for n, parts in caused.items()
        }


def _jittered(times_ps: Array, rng: np.random.Generator) -> Array:
    return np.asarray(times_ps + rng.normal(0, _JITTER_PS, len(times_ps)).astype(np.int64))


def _apply_dead_time(times_ps: Array, dead_time_ps: int) -> Array:
    """The clicks that are left by a non-paralysable dead time of `dead_time_ps`."""
    times_ps = np.sort(times_ps, kind="stable")
    while dead_time_ps and (soon := np.diff(times_ps) < dead_time_ps).any():
        # A click whose predecessor may itself be lost is decided in a later round.
        lost = soon & ~np.append(False, soon[:-1])
        times_ps = times_ps[np.append(True, ~lost)]
    return times_ps
