"""Simulated time tags, with jitter, dark counts, dead time, afterpulses and crosstalk."""

import numpy as np

from drivers import Setup
from drivers.detection import Bucket
from labctl.physics.fock import Array
from sim_backend.detectors.absorption import Absorption
from sim_backend.detectors.lab_config import LabConfig, Truth
from sim_backend.detectors.nanowire import Nanowire
from sim_backend.detectors.readings import reading_chances
from sim_backend.source.source import SimulatedSource

TAG = np.dtype([("time_ps", "<i8"), ("channel", "<i2")])
# The rms timing jitter of a click: well inside the default window of 2 ns.
_JITTER_PS = 150
# A crosstalk click follows its cause so closely that both fall in one window.
_CROSSTALK_LAG_PS = 100
# The mean delay of an afterpulse after the dead time: far outside its cause's window.
_AFTERPULSE_PS = 100_000

# An interval of time in ps, without its end.
Interval = tuple[int, int]


class TagStream:
    """Draws the time tags of the source and detectors of `config`, for the run of `setup`.

    `cables_ps` delay the detectors, but not the sync and the heralds.
    """

    def __init__(self, config: LabConfig, setup: Setup, cables_ps: Array) -> None:
        self.source = SimulatedSource(config.source, setup)
        self._config = config
        self._truth = config.truth or Truth()
        self._cables_ps = dict(zip(config.detector_channels, cables_ps.tolist(), strict=True))
        self._buckets = config.true_buckets()
        self._absorption = Absorption(self.source, self._buckets, setup.wiring)
        self._nanowires = config.true_nanowires()
        self._period_ps = 1e12 / config.source.pulse_rate_hz
        # An afterpulse is like one photon, so a detector with several channels gives it its first.
        self._afterpulse_channels = {
            channel: bucket.channels[0] if bucket.kind == "number" else channel
            for bucket in config.buckets
            for channel in bucket.channels
        }

    def law(self, transfer: Array) -> Array:
        """The distribution of a pulse's outcome, which `tags` takes."""
        return self._absorption.law(transfer)

    def tags(self, law: Array, start_ps: int, end_ps: int, rng: np.random.Generator) -> Array:
        """Draw the tags in an interval, in order of time.

        Args:
            law: The distribution of a pulse's outcome, from the method `law`.
            start_ps, end_ps: The interval, without its end.
            rng: Draws the clicks, the jitter and the Poissonian dark counts.
        """
        config = self._config
        interval = start_ps, end_ps
        times, outcomes = self._pulses(law, interval, rng)
        absorbed = iter(self._absorption.photons(outcomes))
        clicks: dict[int, Array] = {}
        for declared, true in zip(config.buckets, self._buckets, strict=True):
            first = declared.channels[0]
            if declared.kind == "number":
                clicks |= self._numbers(true, times, next(absorbed), interval, rng)
            elif declared.kind == "rise_time":
                edges = _rising_edges(self._nanowires[first], times, next(absorbed), rng)
                darks = self._dark_times(true.dark_counts, interval, rng)
                clicks[first] = np.append(edges + self._cables_ps[first], darks)
            else:
                for channel in true.channels or ():
                    darks_due = self._dark_count(channel.dark_counts, interval, rng)
                    lit = _jittered(times[next(absorbed) > 0], rng)
                    darks = rng.integers(*interval, darks_due)
                    clicks[channel.number] = np.append(lit + self._cables_ps[channel.number], darks)
        by_channel = self._detected(clicks, rng)
        heralds = self._absorption.heralds(outcomes)
        for bit, herald in enumerate(config.herald_channels):
            by_channel[herald] = _jittered(times[heralds >> bit & 1 > 0], rng)
        if config.sync_channel is not None:
            by_channel[config.sync_channel] = self._times(np.arange(*self._span(interval)))
        tags = np.empty(sum(map(len, by_channel.values())), dtype=TAG)
        tags["time_ps"] = self._stamped(np.concatenate(list(by_channel.values())), rng)
        tags["channel"] = np.repeat(list(by_channel), [len(t) for t in by_channel.values()])
        tags = tags[np.argsort(tags["time_ps"], kind="stable")]
        return tags[slice(*np.searchsorted(tags["time_ps"], interval))]

    def _span(self, interval: Interval) -> tuple[int, int]:
        """The first pulse in the `interval`, and the first after it."""
        return round(interval[0] / self._period_ps), round(interval[1] / self._period_ps)

    def _times(self, pulses: Array) -> Array:
        return np.asarray((pulses + 0.5) * self._period_ps, dtype=np.int64)

    def _some_pulses(self, chance: float, interval: Interval, rng: np.random.Generator) -> Array:
        """The times of the pulses that are picked, each with that `chance`."""
        first, last = self._span(interval)
        if self._config.source.continuous:
            return np.sort(rng.integers(*interval, rng.poisson(chance * (last - first))))
        chosen = rng.choice(last - first, rng.binomial(last - first, chance), replace=False)
        return self._times(first + np.sort(chosen))

    def _pulses(
        self, law: Array, interval: Interval, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The time and the outcome of each pulse in which something was absorbed."""
        times = self._some_pulses(float(min(law[1:].sum(), 1)), interval, rng)
        if not len(times):
            return times, times
        return times, 1 + rng.choice(len(law) - 1, len(times), p=law[1:] / law[1:].sum())

    def _dark_count(self, per_window: float, interval: Interval, rng: np.random.Generator) -> int:
        per_ps = per_window / (self._config.dark_window_s * 1e12)
        return rng.poisson(per_ps * (interval[1] - interval[0]))

    def _dark_times(self, per_window: float, interval: Interval, rng: np.random.Generator) -> Array:
        return rng.integers(*interval, self._dark_count(per_window, interval, rng))

    def _numbers(
        self,
        bucket: Bucket,
        times_ps: Array,
        absorbed: Array,
        interval: Interval,
        rng: np.random.Generator,
    ) -> dict[int, Array]:
        """The clicks of a detector that fires its k-th channel when it reads k.

        A dark count within half a `dark_window_s` of a pulse adds to its number. The readout then
        acts on the sum, and may also read a photon in an empty pulse.

        Args:
            bucket: The true detector.
            times_ps, absorbed: The time of some pulses, and the photons that it absorbs in each.
            interval, rng: As for `tags`.
        """
        channels = [channel.number for channel in bucket.channels or ()]
        without_darks = bucket.changed(dark_counts=0)
        false_chance = 1 - reading_chances(without_darks, 0, top=len(channels))[0, 0]
        false = self._some_pulses(max(false_chance, 0), interval, rng)
        darks = self._dark_times(bucket.dark_counts, interval, rng)
        lit = absorbed > 0
        times, photons = _merged(
            np.concatenate([times_ps[lit], darks, false]),
            np.concatenate([absorbed[lit], np.ones_like(darks), np.zeros_like(false)]),
            round(self._config.dark_window_s * 1e12 / 2),
        )
        chances = reading_chances(without_darks, photons.max(initial=0), top=len(channels))
        # The only empty pulses that are left are those that do not read 0.
        chances[0, 0] = 0
        cumulative = np.cumsum(chances, axis=0)[:, photons]
        readings = np.sum(cumulative <= rng.random(len(times)) * cumulative[-1], axis=0)
        times, readings = times[readings > 0], readings[readings > 0]
        alive = _survivors(times, self._truth.dead_time_ps)
        times, readings = _jittered(times[alive], rng), readings[alive]
        return {
            channel: times[readings == k] + self._cables_ps[channel]
            for k, channel in enumerate(channels, start=1)
        }

    def _detected(self, clicks: dict[int, Array], rng: np.random.Generator) -> dict[int, Array]:
        """Each channel's `clicks` after dead time, afterpulses and crosstalk."""
        truth = self._config.truth
        if truth is None:
            return clicks
        cables_ps = self._cables_ps
        fired = {n: _apply_dead_time(times, truth.dead_time_ps) for n, times in clicks.items()}
        caused = {number: [times] for number, times in fired.items()}
        if truth.afterpulsing:
            for number, times in fired.items():
                trapped = times[rng.random(len(times)) < truth.afterpulsing]
                released = rng.exponential(_AFTERPULSE_PS, len(trapped)).astype(np.int64)
                channel = self._afterpulse_channels[number]
                lag_ps = truth.dead_time_ps + cables_ps[channel] - cables_ps[number]
                caused[channel].append(trapped + lag_ps + released)
        for source, victim, chance in truth.crosstalk:
            leaked = fired[source][rng.random(len(fired[source])) < chance]
            lag_ps = _CROSSTALK_LAG_PS + cables_ps[victim] - cables_ps[source]
            caused[victim].append(leaked + lag_ps)
        return {
            n: _apply_dead_time(np.concatenate(parts), truth.dead_time_ps)
            for n, parts in caused.items()
        }

    def _stamped(self, times_ps: Array, rng: np.random.Generator) -> Array:
        """The times that the tagger records, with its own jitter and resolution."""
        truth = self._truth
        if truth.tagger_jitter_ps:
            errors = rng.normal(0, truth.tagger_jitter_ps, len(times_ps))
            times_ps = times_ps + np.rint(errors).astype(np.int64)
        return np.asarray(times_ps - times_ps % truth.resolution_ps)


def _jittered(times_ps: Array, rng: np.random.Generator) -> Array:
    return np.asarray(times_ps + rng.normal(0, _JITTER_PS, len(times_ps)).astype(np.int64))


def _rising_edges(
    nanowire: Nanowire, times_ps: Array, absorbed: Array, rng: np.random.Generator
) -> Array:
    """When the `nanowire` fires, for pulses at `times_ps` that leave it `absorbed` photons."""
    lit = absorbed > 0
    delays_ps = np.rint(nanowire.delays_ps(absorbed[lit], rng)).astype(np.int64)
    return np.asarray(times_ps[lit] + delays_ps)


def _merged(times_ps: Array, photons: Array, within_ps: int) -> tuple[Array, Array]:
    """Join the events that follow each other `within_ps`, and add up their `photons`.

    A joined event has the time of its member that is listed first. They come in order of time.
    """
    order = np.argsort(times_ps, kind="stable")
    gaps = np.diff(times_ps[order], prepend=times_ps[order[:1]] - within_ps - 1)
    starts = np.flatnonzero(gaps > within_ps)
    return times_ps[np.minimum.reduceat(order, starts)], np.add.reduceat(photons[order], starts)


def _apply_dead_time(times_ps: Array, dead_time_ps: int) -> Array:
    times_ps = np.sort(times_ps, kind="stable")
    return np.asarray(times_ps[_survivors(times_ps, dead_time_ps)])


def _survivors(times_ps: Array, dead_time_ps: int) -> Array:
    """The indices of the ordered `times_ps` that a non-paralysable dead time leaves."""
    kept = np.arange(len(times_ps))
    while dead_time_ps and (soon := np.diff(times_ps[kept]) < dead_time_ps).any():
        # A click whose predecessor may itself be lost is decided in a later round.
        lost = soon & ~np.append(False, soon[:-1])
        kept = kept[np.append(True, ~lost)]
    return kept
