"""Measuring each detector with the photon source: delay, dark counts, efficiency and crosstalk."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from calibration.chip.aims import bucket_transmission, predicted_transfers
from calibration.chip.model import ChipModel
from calibration.measuring.probe import Probe
from calibration.measuring.readings import CountReading, DelayReading, Reading
from calibration.record import DetectorCalibration, SourceCalibration, Uncertainty
from calibration.sensitivity import Sensitivity
from drivers import Counts, Exposure, Switch, TagDetector, Wiring
from drivers.detection import Bucket, Leak, capped, channels_of
from drivers.tags.delays import find_delays
from drivers.tags.detector import joined
from labctl.physics.detection import absorbed_photons, clicks_by_channel
from labctl.physics.fock import Array
from labctl.reconstruct.background.false_events import find_false_events
from labctl.reconstruct.background.surplus import transmission
from labctl.reconstruct.counts.levels import ACCEPTED, Levels, Record
from labctl.reconstruct.counts.systematics import Systematics
from labctl.reconstruct.fitting.efficiencies import Efficiencies, fit_efficiencies
from labctl.safety.connection import Connection
from labctl.store.calibrations import AnyPlan

# The efficiencies are fitted to the last so many settings, which bounds the fit's time.
_MAX_SETTINGS = 100
# The exposure without light. Longer measures the dark counts better, and holds the bench longer.
_DARK_S = 1.0
# The fraction of `probe.detector_s` that is spent on checking that the source is on.
_TRIAL_SHARE = 0.02
# With fewer events, shot noise alone would put the efficiencies off by several percent.
_MIN_EVENTS = 1000
# Counts that are further than this from the model, rms, do not come from the declared wiring.
_MAX_MISFIT = 0.25
# A detector under this share of the best one's efficiency is reported.
_WEAK_EFFICIENCY = 0.1


R = TypeVar("R", bound=Reading)


class SurveyStation(Protocol):
    """What a survey needs of a `Station`. A processor's has its angles for powers and drives."""

    @property
    def plan(self) -> AnyPlan:
        """What is measured."""

    def seed(self, purpose: str) -> tuple[int, int]:
        """The seed for `purpose`."""

    def at(self, name: str, drive: Array, read: Callable[[list[float]], R]) -> R:
        """The reading `name`, which `read` takes at `drive` unless it is stored."""

    def drives(self, power_mw: Array) -> Array:
        """The drives for those powers."""

    def powers(self, readings: Sequence[Reading]) -> Array:
        """The powers at which `readings` were taken."""


class DetectorSurvey:
    """The detectors' part of a calibration. `problems` says what could not be measured.

    Args:
        connection, station: The open bench, and the plan with the means to take readings.
        count: Counts with the photon source switched in.
        probe: The laser and its switches, if the calibration uses them.
        idle_drive: The chip's drive while the dark counts are measured.
    """

    def __init__(
        self,
        connection: Connection,
        station: SurveyStation,
        count: Callable[[Exposure], Counts],
        probe: Probe | None,
        idle_drive: Array,
    ) -> None:
        plan = station.plan
        assert plan.wiring is not None and plan.photons is not None
        self._connection, self._bench, self._count_lit = connection, connection.bench, count
        self._station, self._wiring, self._photons = station, plan.wiring, plan.photons
        self._probe, self._declared = probe, self._bench.detector.describe_buckets()
        self._idle_drive = idle_drive
        self._delays: dict[int, int | None] = {}
        self.problems: list[str] = []

    def has_light(self, power_mw: Array) -> bool:
        """Whether the source is bright enough for the time that [probe] gives the detectors."""
        probe = self._station.plan.probe
        assert probe is not None
        seconds, enough = _TRIAL_SHARE * probe.detector_s, round(_TRIAL_SHARE * _MIN_EVENTS)
        found = self._count("source", power_mw, seconds, enough).as_counts()
        return self._are_enough(found.accepted(self._photons), enough)

    def _are_enough(self, events: int, least: int) -> bool:
        if events < least:
            self.problems.append(
                f"The detectors were not calibrated: the source gave {events} events of "
                f"{self._photons} photons. Check it and --photons, then run with --drift."
            )
        return events >= least

    def from_readings(
        self,
        model: ChipModel,
        uncertainty: Uncertainty,
        readings: Sequence[Reading],
        chip_misfit: float = 0.0,
    ) -> DetectorCalibration | None:
        """Fit the detectors to the last of `readings`, or return None and note the problem.

        `model` predicts the light at each detector, within `uncertainty`. The dark counts come
        from one more exposure, if a switch can shut the source out. `chip_misfit` is how far
        the chip is known to put the counts off, rms.
        """
        counted = [each for each in readings[-_MAX_SETTINGS:] if isinstance(each, CountReading)]
        counts, powers = [each.as_counts() for each in counted], self._station.powers(counted)
        darks = self._measure_darks()
        buckets = self._declared if darks is None else darks
        if missing := sorted(channel for channel, ps in self._delays.items() if ps is None):
            self.problems.append(f"Channels {missing} show no coincidence peak; delays stand.")
        if not self._are_enough(sum(c.accepted(self._photons) for c in counts), _MIN_EVENTS):
            return None
        transfers = predicted_transfers(model, self._lit_wiring(), powers)
        records = []
        for i, each in enumerate(counts):
            histogram = capped(each.histogram, buckets)
            records.append(
                Record(0, i, histogram, each.patterns, transfers[i], powers[i], each.accidentals)
            )
        chip = Sensitivity(model, uncertainty, self._wiring)
        found = fit_efficiencies(records, buckets, self._wiring.buckets, self._photons, chip)
        if found.misfit > np.hypot(_MAX_MISFIT, chip_misfit):
            self.problems.append(
                "The detectors were not calibrated: their counts do not follow the chip's light "
                f"(off by {found.misfit:.0%} rms). Check each bucket's channels and `outputs`, "
                "and the source's inputs, then run with --drift."
            )
            return None
        buckets = self._with_efficiencies(buckets, found, model)
        return DetectorCalibration(
            efficiency=[bucket.efficiency for bucket in buckets],
            dark_counts=None if darks is None else [bucket.dark_counts for bucket in buckets],
            delays_ps=self._delays_ps() or None,
            buckets=buckets,
            efficiency_std=[errors.tolist() for errors in found.std],
            crosstalk=found.crosstalk,
            source=self._source(records, buckets, found.crosstalk),
        )

    def _source(
        self, records: Sequence[Record], buckets: Sequence[Bucket], leaks: list[Leak]
    ) -> SourceCalibration | None:
        """The source's figures, from the events with N - 1 and N + 1 clicks. That needs N > 1.

        surplus = P(a surplus click in an event) / (N * transmission)
        """
        if self._photons == 1:
            return None
        levels = Levels(records, buckets, self._wiring.buckets, self._photons)
        transfers = np.array([record.transfer for record in records])
        known = Systematics(crosstalk=leaks, source_kind="dot")
        false_events = find_false_events(levels, transfers, known)
        if (surplus := false_events.surplus.get("dot")) is None:
            return None
        true_events = max(levels.counts[ACCEPTED].sum() - false_events.events.sum(), 1)
        passed = transmission(levels, self._bench.file.source.kind, surplus, true_events)
        per_size = surplus.extra_clicks / (self._photons * passed)
        value, std = np.clip([per_size * surplus.size, per_size * surplus.std], 0, 1).tolist()
        return SourceCalibration(transmission=passed, surplus=value, surplus_std=std)

    def _lit_wiring(self) -> Wiring:
        """The wiring with only the inputs that can hold photons."""
        fed = self._bench.file.source.pattern(self._photons)
        return replace(self._wiring, inputs=self._wiring.inputs[: len(fed) or None])

    def _count(self, name: str, power_mw: Array, seconds: float, events: int) -> CountReading:
        station, name = self._station, f"detectors/{name}"
        exposure = Exposure(self._photons, seconds, events, seed=station.seed(name))
        return station.at(
            name, station.drives(power_mw), lambda v: CountReading.of(v, self._count_lit(exposure))
        )

    def _measure_darks(self) -> tuple[Bucket, ...] | None:
        if "laser_switch" not in self._bench.for_counting:
            return None
        station, switch = self._station, self._bench.devices["laser_switch"]
        assert isinstance(switch, Switch)
        exposure = Exposure(self._photons, _DARK_S, seed=station.seed("unlit"))

        def read(values: list[float]) -> CountReading:
            switch.park()
            if self._probe is not None:
                self._probe.forget_positions()
            return CountReading.of(values, self._connection.count(exposure))

        return self._darks(station.at("detectors/unlit", self._idle_drive, read).as_counts())

    def _darks(self, counts: Counts) -> tuple[Bucket, ...] | None:
        """The buckets with the dark counts of an exposure without light, if it determines them.

        dark_counts = (clicks, less the readout's own) / (coincidence windows in the exposure)
        """
        detector, declared = self._bench.detector, self._declared
        if counts.histogram.get((0,) * len(declared)):
            windows = float(sum(counts.histogram.values()))
        elif isinstance(detector, TagDetector) and not detector.rules.triggers:
            windows = counts.seconds / detector.rules.dark_window_s
        else:
            return None
        clicks = absorbed_photons(counts.histogram, declared)
        if clicks.max() >= windows:
            return None
        found = [b.changed(dark_counts=n / windows) for b, n in zip(declared, clicks, strict=True)]
        if counts.patterns is not None and all(bucket.channels for bucket in declared):
            darks = clicks_by_channel(counts.patterns, len(channels_of(declared))) / windows
            edges = np.cumsum([len(bucket.channels or ()) for bucket in declared])[:-1]
            for b, own in enumerate(np.split(darks, edges)):
                if declared[b].readout is None:
                    found[b] = _with_channels(declared[b], "dark_counts", own)
        return tuple(found)

    def _with_efficiencies(
        self, buckets: tuple[Bucket, ...], found: Efficiencies, model: ChipModel
    ) -> tuple[Bucket, ...]:
        """`buckets` with the fitted efficiencies, divided by their outputs' transmission.

        Only ratios can be measured, so the best detector keeps the best declared value.
        """
        passed = bucket_transmission(model, self._wiring)
        own = [relative / share for relative, share in zip(found.relative, passed, strict=True)]
        best = max(each.max() for each in own)
        declared = max(each.efficiency for each in channels_of(buckets) or buckets)
        measured = []
        for bucket, values in zip(buckets, own, strict=True):
            scaled = values / best * declared
            if len(values) == len(bucket.channels or ()):
                measured.append(_with_channels(bucket, "efficiency", scaled))
            else:
                measured.append(bucket.changed(efficiency=float(scaled[0])))
        if weak := [
            c.number for c in channels_of(measured) if c.efficiency < _WEAK_EFFICIENCY * declared
        ]:
            self.problems.append(f"Detector channels {weak} see almost no photons.")
        if found.from_singles:
            self.problems.append(
                "The source's state was too large to fit, so the efficiencies come from single "
                "clicks and may be off by a few percent. Stating [source] inputs avoids that."
            )
        return tuple(measured)

    def find_delays(self, name: str, power_mw: Array) -> None:
        """Try the settings `power_mw` in turn, until each channel of a tagger shows its delay."""
        detector = self._bench.detector
        if not isinstance(detector, TagDetector):
            return

        def read(values: list[float]) -> DelayReading:
            if self._probe is not None:
                self._probe.admit_source()
            period_ps = detector.filtered_sync_period_ps()
            delays = find_delays(*joined(detector.tags(1.0)), detector.config, period_ps)
            return DelayReading(drive=values, delays=list(delays.items()))

        for i, drive in enumerate(self._station.drives(power_mw)):
            if self._delays and None not in self._delays.values():
                break
            known = {channel: ps for channel, ps in self._delays.items() if ps is not None}
            reading = self._station.at(f"detectors/delays/{name}/{i}", drive, read)
            self._delays = dict(reading.delays) | known
        detector.set_delays(self._delays_ps())

    def _delays_ps(self) -> dict[int, int]:
        """The delays that were found, and the declared ones of the other channels."""
        detector = self._bench.detector
        declared = detector.config.delays_ps if isinstance(detector, TagDetector) else {}
        found = sorted(self._delays.items())
        return {channel: declared.get(channel, 0) if ps is None else ps for channel, ps in found}


def _with_channels(bucket: Bucket, field: str, values: Array) -> Bucket:
    """`bucket` with those values of one field of its channels."""
    channels = [
        channel.model_copy(update={field: value})
        for channel, value in zip(bucket.channels or (), values.tolist(), strict=True)
    ]
    changed = Bucket.of_channels(channels, resolves_number=bucket.detectors is None)
    return changed.with_readout_of(bucket)
