"""Measuring each detector with the photon source: delay, dark counts, efficiency and crosstalk."""

from dataclasses import replace

import numpy as np

from calibration.aims import bucket_transmission
from calibration.compiler import Compiled, compile_buckets, rotated
from calibration.delays import find_delays
from calibration.model import ChipModel
from calibration.readings import CountReading, DelayReading
from calibration.record import DetectorCalibration, Uncertainty
from calibration.sensitivity import Sensitivity
from calibration.station import Station
from calibration.validation import haar_unitaries
from drivers import Counts, Exposure, Switch, TagDetector, Wiring
from drivers.detection import Bucket, channels_of
from labctl.acquire.connection import Connection
from labctl.acquire.ports import embed
from labctl.physics.detection import clicks_by_channel
from labctl.physics.fock import Array
from labctl.reconstruct.efficiencies import Efficiencies, fit_efficiencies
from labctl.reconstruct.records import Record

# Two merged buckets need few settings: each sends every photon to A or B with equal chances.
_EVEN_SETTINGS = 4
# Crosstalk between their channels differs from light only where the buckets get unequal shares.
_UNEVEN_SETTINGS = 8
_MIXING_SETTINGS = 48
_DARK_S = 1.0
_LEAST_EVENTS = 1000
# Counts that are further than this from the model, rms, do not come from the declared wiring.
_WORST_MISFIT = 0.25
# A detector under this share of the best one's efficiency is reported.
_WEAK = 0.1


class DetectorSurvey:
    """Random settings spread the source's light over all detectors. Its state does not matter."""

    def __init__(
        self, connection: Connection, station: Station, wiring: Wiring, photons: int
    ) -> None:
        self._connection, self._bench = connection, connection.bench
        self._station, self._wiring, self._photons = station, wiring, photons
        self._declared = self._bench.detector.describe_buckets()
        even = len(self._declared) == 2 and all(bucket.is_merged for bucket in self._declared)
        self._settings = _EVEN_SETTINGS if even else _MIXING_SETTINGS
        self._uneven = _UNEVEN_SETTINGS * (even and all(b.channels for b in self._declared))
        self.problems: list[str] = []

    def measure(self, model: ChipModel, uncertainty: Uncertainty) -> DetectorCalibration | None:
        """What could be measured. `problems` says what could not."""
        mixers, station = self._mixers(model), self._station
        drives = station.loads.drive_for(mixers.power_mw, station.plan.drive)
        delays = self._delays(drives[0])
        darks = self._darks(self._count("detectors/unlit", drives[0], lit=False))
        buckets = self._declared if darks is None else darks
        counts = [self._count(f"detectors/mix/{i}", d, lit=True) for i, d in enumerate(drives)]
        events = sum(each.accepted(self._photons) for each in counts)
        if events < _LEAST_EVENTS:
            self.problems.append(
                f"The detectors were not calibrated: the source gave {events} events of "
                f"{self._photons} photons. Check it and --photons, then run with --drift."
            )
            return None
        records = [
            Record(0, i, each.histogram, each.patterns, transfer, power_mw, each.accidentals)
            for i, (each, transfer, power_mw) in enumerate(
                zip(counts, mixers.transfer, mixers.power_mw, strict=True)
            )
        ]
        chip = Sensitivity(model, uncertainty, self._wiring)
        found = fit_efficiencies(records, buckets, self._wiring.buckets, self._photons, chip)
        if found.misfit > _WORST_MISFIT:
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
            delays_ps=delays,
            buckets=buckets,
            efficiency_std=[errors.tolist() for errors in found.std],
            crosstalk=found.crosstalk,
        )

    def _mixers(self, model: ChipModel) -> Compiled:
        """The powers of each setting, and its matrix from the inputs that can hold photons."""
        station, wiring, rng = self._station, self._wiring, self._station.rng(3)
        turns = haar_unitaries(self._settings, len(wiring.inputs), rng)
        if len(wiring.buckets) == 2:
            turns = np.block([[turns, turns], [turns, -turns]]) / np.sqrt(2)
        wanted = [rotated(each[None], wiring, rng) for each in embed(turns, wiring, model.modes)]
        if self._uneven:
            turns = haar_unitaries(self._uneven, 2 * len(wiring.inputs), rng)
            wanted.append(embed(turns, wiring, model.modes))
        if fed := self._bench.file.source.pattern(self._photons):
            wiring = replace(wiring, inputs=wiring.inputs[: len(fed)])
        return compile_buckets(model, np.concatenate(wanted), wiring, station.most_mw, 0.075)

    def _count(self, name: str, drive: Array, lit: bool) -> Counts:
        probe = self._station.plan.probe
        settings = self._settings + self._uneven
        seconds = probe.detector_s / settings if lit else _DARK_S
        events = probe.detector_events // settings if lit else None
        seed = (self._station.plan.seed, self._station.settings)

        def read(values: list[float]) -> CountReading:
            switch = self._bench.devices["laser_switch"]
            assert isinstance(switch, Switch)
            self._bench.admit_source() if lit else switch.park()
            found = self._connection.count(Exposure(self._photons, seconds, events, seed=seed))
            return CountReading(
                drive=values,
                counts=[[*outcome, n] for outcome, n in found.histogram.items()],
                patterns=None if found.patterns is None else list(found.patterns.items()),
                accidentals=list(found.accidentals.items()) if found.accidentals else None,
                seconds=found.seconds,
            )

        reading = self._station.at(name, drive, read)
        histogram = {tuple(outcome): n for *outcome, n in reading.counts}
        patterns = None if reading.patterns is None else dict(reading.patterns)
        return Counts(histogram, reading.seconds, patterns, dict(reading.accidentals or ()) or None)

    def _darks(self, counts: Counts) -> tuple[Bucket, ...] | None:
        """The buckets with the dark counts of an exposure without light, if it tells them."""
        detector, declared = self._bench.detector, self._declared
        if counts.histogram.get((0,) * len(declared)):
            windows = float(sum(counts.histogram.values()))
        elif isinstance(detector, TagDetector) and not detector.rules.triggers:
            windows = counts.seconds / detector.rules.dark_window_s
        else:
            return None
        clicks = np.zeros(len(declared))
        for outcome, events in counts.histogram.items():
            clicks += events * np.array(outcome)
        if clicks.max() >= windows:
            return None
        if counts.patterns is None or not all(bucket.channels for bucket in declared):
            return tuple(
                bucket.changed(dark_counts=n / windows)
                for bucket, n in zip(declared, clicks, strict=True)
            )
        darks = clicks_by_channel(counts.patterns, len(channels_of(declared))) / windows
        edges = np.cumsum([len(bucket.channels or ()) for bucket in declared])[:-1]
        return tuple(
            _with_channels(bucket, "dark_counts", own)
            for bucket, own in zip(declared, np.split(darks, edges), strict=True)
        )

    def _with_efficiencies(
        self, buckets: tuple[Bucket, ...], found: Efficiencies, model: ChipModel
    ) -> tuple[Bucket, ...]:
        """Only ratios can be measured, so the best detector keeps the best declared value."""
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
        if weak := [c.number for c in channels_of(measured) if c.efficiency < _WEAK * declared]:
            self.problems.append(f"Detector channels {weak} see almost no photons.")
        if found.from_singles:
            self.problems.append(
                "The source's state was too large to fit, so the efficiencies come from single "
                "clicks and may be off by a few percent. Stating [source] inputs avoids that."
            )
        return tuple(measured)

    def _delays(self, drive: Array) -> dict[int, int] | None:
        detector = self._bench.detector
        if not isinstance(detector, TagDetector):
            return None

        def read(values: list[float]) -> DelayReading:
            self._bench.admit_source()
            chunks = [(np.empty(0, np.int64), np.empty(0, np.int8)), *detector.tags(1.0)]
            times, channels = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
            delays = find_delays(times, channels, detector.config)
            return DelayReading(drive=values, delays=list(delays.items()))

        found = dict(self._station.at("detectors/delays", drive, read).delays)
        if missing := sorted(channel for channel, ps in found.items() if ps is None):
            self.problems.append(f"Channels {missing} show no coincidence peak; delays stand.")
        declared = detector.config.delays_ps
        delays = {c: declared.get(c, 0) if ps is None else ps for c, ps in sorted(found.items())}
        detector.set_delays(delays)
        return delays


def _with_channels(bucket: Bucket, field: str, values: Array) -> Bucket:
    """`bucket` with those values of one field of its channels."""
    channels = [
        channel.model_copy(update={field: value})
        for channel, value in zip(bucket.channels or (), values.tolist(), strict=True)
    ]
    return Bucket.of_channels(channels, resolves_number=bucket.detectors is None)
