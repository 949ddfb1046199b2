"""Measuring the buckets with the photon source: delays, dark counts and relative efficiency."""

from collections import Counter

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import binom

from calibration.aims import bucket_transmission
from calibration.compiler import compile_buckets
from calibration.delays import find_delays
from calibration.model import ChipModel
from calibration.record import DetectorCalibration
from calibration.station import Reading, Station
from calibration.validation import haar_unitaries
from drivers import Counts, Exposure, Switch, TagDetector, Wiring
from labctl.acquire.bench import Bench
from labctl.acquire.ports import embed
from labctl.physics import fock
from labctl.physics.detection import Bucket, joint_response
from labctl.physics.fock import Array

_SPLITTERS = 4
_DARK_S = 1.0
_LEAST_EVENTS = 1000


class DetectorSurvey:
    """Every photon is sent to A or B with equal chances, so the source's state does not matter."""

    def __init__(self, bench: Bench, station: Station, wiring: Wiring, photons: int) -> None:
        self._bench, self._station, self._wiring, self._photons = bench, station, wiring, photons
        self.problems: list[str] = []

    def measure(self, model: ChipModel) -> DetectorCalibration | None:
        """What could be measured. `problems` says what could not."""
        if len(self._wiring.buckets) != 2:
            self.problems.append("Only two buckets can be measured; the declared values stand.")
            return None
        drives = self._splitters(model)
        delays, darks = self._delays(drives[0]), self._darks(drives[0])
        histogram: Counter[tuple[int, ...]] = Counter()
        for i, drive in enumerate(drives):
            histogram.update(self._count(f"detectors/split/{i}", drive, lit=True).histogram)
        seen = np.array([histogram[self._photons - b, b] for b in range(self._photons + 1)])
        if seen.sum() < _LEAST_EVENTS:
            self.problems.append(
                f"The detectors were not calibrated: the source gave {seen.sum()} events of "
                f"{self._photons} photons. Check it and --photons, then run with --drift."
            )
            return None
        declared = self._bench.detector.response
        ratio = efficiency_ratio(seen, [bucket.detectors for bucket in declared])
        own = np.array([1, ratio]) / bucket_transmission(model, self._wiring)
        own = own / own.max() * max(bucket.efficiency for bucket in declared)
        return DetectorCalibration(efficiency=own.tolist(), dark_counts=darks, delays_ps=delays)

    def _splitters(self, model: ChipModel) -> Array:
        station, modes = self._station, len(self._wiring.inputs)
        turns = haar_unitaries(_SPLITTERS, modes, station.rng(3))
        halves = np.block([[turns, turns], [turns, -turns]]) / np.sqrt(2)
        wanted = embed(halves, self._wiring, model.modes)
        found = compile_buckets(model, wanted, self._wiring, station.most_mw, 0.075)
        return station.loads.drive_for(found.power_mw, station.plan.drive)

    def _count(self, name: str, drive: Array, lit: bool) -> Counts:
        probe = self._station.plan.probe
        seconds = probe.detector_s / _SPLITTERS if lit else _DARK_S
        events = probe.detector_events // _SPLITTERS if lit else None
        seed = (self._station.plan.seed, self._station.settings)

        def read() -> Reading:
            switch = self._bench.devices["laser_switch"]
            assert isinstance(switch, Switch)
            self._bench.admit_source() if lit else switch.park()
            found = self._bench.detector.count(Exposure(self._photons, seconds, events, seed=seed))
            rows = [[*outcome, n] for outcome, n in found.histogram.items()]
            return {"counts": rows, "seconds": found.seconds}

        reading = self._station.at(name, drive, read)
        return Counts({tuple(outcome): n for *outcome, n in reading["counts"]}, reading["seconds"])

    def _darks(self, drive: Array) -> list[float] | None:
        counts, detector = self._count("detectors/dark", drive, lit=False), self._bench.detector
        clicks = sum((n * np.array(o) for o, n in counts.histogram.items()), start=np.zeros(2))
        if counts.histogram.get((0, 0)):
            darks = clicks / sum(counts.histogram.values())
        elif isinstance(detector, TagDetector) and detector.rules.sync_channel is None:
            darks = clicks / counts.seconds * detector.rules.window_ps * 1e-12
        else:
            return None
        return [float(dark) for dark in darks] if darks.max() < 1 else None

    def _delays(self, drive: Array) -> dict[int, int] | None:
        detector = self._bench.detector
        if not isinstance(detector, TagDetector):
            return None

        def read() -> Reading:
            self._bench.admit_source()
            chunks = [(np.empty(0, np.int64), np.empty(0, np.int8)), *detector.tags(1.0)]
            times, channels = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
            return {"delays": list(find_delays(times, channels, detector.config).items())}

        found = dict(self._station.at("detectors/delays", drive, read)["delays"])
        if missing := sorted(channel for channel, ps in found.items() if ps is None):
            self.problems.append(f"Channels {missing} show no coincidence peak; delays stand.")
        declared = detector.config.delays_ps
        delays = {c: declared.get(c, 0) if ps is None else ps for c, ps in sorted(found.items())}
        detector.set_delays(delays)
        return delays


def efficiency_ratio(seen: Array, detectors: list[int | None]) -> float:
    """The likeliest efficiency of B over A, from the events with each n_b behind a 50:50 split."""
    photons = len(seen) - 1
    outcomes, ideal = fock.patterns(2, photons), binom.pmf(np.arange(photons + 1), photons, 0.5)
    apart = joint_response([Bucket(detectors=d) for d in detectors], outcomes, outcomes) @ ideal

    def cost(log_ratio: float) -> float:
        weights = np.maximum(apart, 1e-300) * np.exp(log_ratio * outcomes[:, 1])
        return float(-seen @ np.log(weights / weights.sum()))

    return float(np.exp(minimize_scalar(cost, bounds=(-7, 7)).x))
