"""Checking on a bench whether its calibration still holds. Nothing is stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from calibration.chip.error_terms import ErrorSizes
from calibration.light.laser import LaserLight
from calibration.light.photons import PhotonLight
from calibration.measuring.plan import SweepPlan
from calibration.measuring.readings import Reading
from calibration.measuring.station import Station
from calibration.record import Calibration, Uncertainty
from calibration.steps.drift import drift_rad
from drivers import Counts, Exposure
from labctl.bench.bench import Bench
from labctl.calibrating.expected_error import expected_error
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.session import probe_of
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.safety.connection import Connection
from labctl.safety.hold import Hold

# A drift may add this fraction of the calibration's own error. They add in quadrature, so the total
# then grows by 22 %. A smaller value refreshes more often, which costs bench time.
_TOLERATED_SHARE = 0.7
# The drift that is tolerated on a bench for which `expected_error` has no answer.
_TOLERATED_RAD = 0.01
# A larger drift is always refreshed. `expected_error` is of first order, and may then even fall,
# since it lets a run fit the offsets. A run does not know of the drift.
_LARGE_RAD = 0.03


@dataclass(frozen=True)
class Drift:
    """The offsets have moved by `rad` rms, which adds `error` to an entry of rho_HW.

    `rad` is None if the readings fit no drift.
    """

    rad: float | None
    error: float | None
    needs_refresh: bool

    def __str__(self) -> str:
        if self.rad is None:
            return "the light did not follow the calibration (is it on?)"
        if not self.rad:
            return "no drift was found"
        effect = "" if self.error is None else f", worth {self.error:.2g} on an entry of rho_HW"
        return f"the chip had drifted by {self.rad:.2g} rad{effect}"


def check_drift(
    bench: Bench, plan: SweepPlan, calibration: Calibration, database: Path, hold: Hold
) -> Drift:
    """Measure a few settings on `bench`, and fit the drift since `calibration`.

    Args:
        plan: The plan of a refresh, which says what light to use.
        database: Holds the earlier fingerprints of the bench.
        hold: The caller's hold on the bench.
    """
    probe = probe_of(bench) if plan.light == "laser" else None
    names = [name for name in bench.devices if name != "detector"] if probe else bench.for_counting
    with Connection(bench, names, "labctl queue", hold=hold) as connection:
        hold.show(activity="checking for drift")
        connection.open(admit_source=probe is None)
        take_fingerprint(connection, ExpectedFingerprint.of(bench, calibration, database))

        def take(name: str, measure: Callable[[], Reading]) -> Reading:
            return connection.attempt(measure, name)

        def count(exposure: Exposure) -> Counts:
            least_hz = bench.file.acquisition.min_click_rate_hz
            return connection.count(replace(exposure, min_click_rate_hz=least_hz))

        station = Station(plan, take, heater_chip(bench), probe, connection.attempt)
        if calibration.settling is not None:
            station.allow_for(calibration.settling)
        if probe is None:
            rad = drift_rad(PhotonLight(station, count), calibration.model)
        else:
            rad = drift_rad(LaserLight(station), calibration.laser_model or calibration.model)
    if not rad:
        return Drift(rad, None, needs_refresh=rad is None)
    if rad > _LARGE_RAD:
        return Drift(rad, None, needs_refresh=True)
    moved = Uncertainty(fitted=ErrorSizes(), unexplained=ErrorSizes(offset_rad=rad))
    error = expected_error(plan, station.most_mw, calibration.model, moved)
    if error is None:
        return Drift(rad, None, rad > _TOLERATED_RAD)
    own = calibration.expected_error or plan.calibration.pass_error
    return Drift(rad, error, error > _TOLERATED_SHARE * max(own, plan.calibration.target_error))
