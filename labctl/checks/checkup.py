"""`labctl check`: testing each instrument of a bench. No heater moves unless that is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from drivers import (
    BenchError,
    ConfigError,
    Exposure,
    PowerMeter,
    PulseDetector,
    TagDetector,
    Wiring,
)
from drivers.interfaces.actuator import with_unit
from drivers.tags.checks import Remark, channel_remarks, timing_remarks
from drivers.tags.detector import joined
from drivers.tags.rise_time_checks import rise_time_remarks
from labctl.bench.actuator_names import place_of
from labctl.bench.bench import Bench
from labctl.checks.fingerprint import (
    ExpectedFingerprint,
    changes_since_calibration,
    changes_since_last_run,
    refusal_on_trial,
    take_fingerprint,
)
from labctl.checks.output_search import proposal, routed_settings, watched_outputs
from labctl.errors import first_few
from labctl.physics.detection import clicks_by_bucket
from labctl.safety.connection import Connection

# The exposure for count rates and for timing. Longer finds weaker signals, but slows the check.
_COUNT_S = 0.5
# The exposure for the rate of a tagger's inputs or of triggers, which only has to be rough.
_INPUT_RATE_S = 0.2
_CALIBRATED_DELAYS = "the calibration's delays replace the file's: run `labctl calibrate --drift`"


@dataclass(frozen=True)
class Finding:
    """One thing that `labctl check` has learnt about a device.

    Attributes:
        device: The device or the part of the bench that it concerns.
        ok: False if it is a problem.
        message: What was found, and for a problem what to do about it.
    """

    device: str
    ok: bool
    message: str


def examine(bench: Bench, photons: int, expected: ExpectedFingerprint) -> list[Finding]:
    """Open each device of `bench` on its own, so that one failure does not hide the next.

    Events of `photons` photons are counted, and the identities are compared with `expected`.
    """
    findings = []

    def check(name: str, action: Callable[[], str]) -> bool:
        try:
            findings.append(Finding(name, True, action()))
        except (BenchError, ConfigError) as error:
            findings.append(Finding(name, False, str(error)))
        return findings[-1].ok

    switches = [name for name in bench.for_counting if "switch" in name]
    with Connection(bench, switches + bench.names("actuators"), "labctl check") as connection:
        answering: dict[str, str] = {}
        for name in bench.all_devices:
            if name == "chip" and not set(answering).issuperset(bench.names("heaters")):
                findings.append(Finding(name, False, "not checked: a heater source has failed"))
            elif check(name, partial(connection.identify, name)):
                answering[name] = findings[-1].message
        if "chip" in answering and not bench.chip.keeps_own_limits:
            check("chip", bench.chip.power_guard.confirm_unpowered)
        for name in sorted(answering):
            if isinstance(meter := bench.all_devices[name], PowerMeter):
                check(name, partial(_powers, meter))
        for name in bench.actuators:
            if place_of(name) in answering:
                check(place_of(name), partial(_position, connection, name))
        if "detector" in answering:
            check("detector", partial(_rates, connection, photons))
        if "detector" in answering and isinstance(bench.detector, TagDetector):
            findings += _examine_tags(connection, bench.detector)
        if "detector" in answering and isinstance(bench.detector, PulseDetector):
            check("pulses", partial(_pulse_ranges, connection))
        if expected.calibration or expected.last_seen:
            check("fingerprint", partial(_known_changes, expected, answering))
    return findings


def examine_heaters(bench: Bench, expected: ExpectedFingerprint) -> Finding:
    """Measure the resistances at a low drive, as a run does first."""
    try:
        with Connection(bench, bench.names("heaters", "chip"), "labctl check") as connection:
            connection.open()
            found = take_fingerprint(connection, expected)
    except (BenchError, ConfigError) as error:
        return Finding("resistances", False, str(error))
    if not (ohms := found.resistance_ohm.values()):
        return Finding("resistances", False, "the heater source cannot measure")
    span = f"{len(ohms)} heaters, from {min(ohms):.5g} to {max(ohms):.5g} ohm"
    return Finding("resistances", not found.caveats, " ".join([f"{span}.", *found.caveats]))


def examine_outputs(
    bench: Bench, wiring: Wiring, photons: int, expected: ExpectedFingerprint
) -> Finding:
    """Route the source's light to each output in turn, and compare with the bench file.

    Args:
        wiring, photons: The ports that the file of `bench` gives, and the source's photon number.
        expected: The fingerprint that the bench must match before it is driven.
    """
    try:
        outputs, settings = routed_settings(bench, wiring, photons)
        with Connection(bench, bench.for_counting, "labctl check") as connection:
            connection.open(admit_source=True)
            take_fingerprint(connection, expected)
            watched = watched_outputs(connection, outputs, settings, photons)
    except (BenchError, ConfigError) as error:
        return Finding("outputs", False, str(error))
    return _finding("outputs", proposal(watched, bench.detector.describe_buckets(), wiring))


def _finding(device: str, remark: Remark) -> Finding:
    return Finding(device, not remark.is_mistake, remark.text)


def _examine_tags(connection: Connection, detector: TagDetector) -> list[Finding]:
    """The rate on each input, and any disagreement between the time tags and the bench file."""
    rules = detector.rules
    try:
        with connection.call():
            rates = detector.rates_by_input(_INPUT_RATE_S)
            listed = ", ".join(f"{channel}: {rate.hz:,.0f}" for channel, rate in rates.items())
            remarks = [Remark(False, f"tags/s by input: {listed or 'none'}")]
            remarks += channel_remarks(rates, rules)
            if not any(remark.is_mistake for remark in remarks):
                period_ps = detector.filtered_sync_period_ps()
                tags = joined(detector.tags(_COUNT_S))
                timing = timing_remarks(*tags, rules.as_click_detectors(), period_ps)
                if timing and rules.delays_ps != detector.config.delays_ps:
                    timing.append(Remark(True, _CALIBRATED_DELAYS))
                remarks += timing + rise_time_remarks(*tags, rules, period_ps)
    except (BenchError, ConfigError) as error:
        remarks = [Remark(True, str(error))]
    return [_finding("channels", remark) for remark in remarks]


def _pulse_ranges(connection: Connection) -> str:
    """The rate of triggers and the range of each bucket's values, which need no thresholds."""
    with connection.call():
        values = connection.bench.detector.pulse_values(_INPUT_RATE_S)
    if not len(values):
        raise BenchError("no trigger came. Check the trigger's cable and level")
    parts = [f"triggers/s: {len(values) / _INPUT_RATE_S:,.0f}"]
    for number, column in enumerate(values.T, start=1):
        pulses = column[~np.isnan(column)]
        span = (
            f"values from {pulses.min():.6g} to {pulses.max():.6g}" if len(pulses) else "no pulse"
        )
        parts.append(f"bucket {number} has {span}")
    return "; ".join(parts)


def _known_changes(expected: ExpectedFingerprint, instruments: dict[str, str]) -> str:
    """Compare the instruments' identities with `expected`, which needs no heater to be driven."""
    changes = changes_since_calibration(expected, instruments, None)
    if changes and expected.displaced is not None:
        raise BenchError(refusal_on_trial(expected, changes))
    if changes:
        raise BenchError(f"changed since the calibration: {first_few(changes)}")
    since_run = changes_since_last_run(expected, instruments, None, [])
    return " ".join(since_run) or "the instruments are those seen before"


def _powers(meter: PowerMeter) -> str:
    return "reads " + ", ".join(f"{watts:.3g}" for watts in meter.read_w()) + " W"


def _position(connection: Connection, name: str) -> str:
    """Where the actuator `name` stands. It is not moved."""
    actuator, found = connection.bench.actuator(name), connection.position(name)
    low, high = actuator.config.limits
    limits = f"its limits, {low:g} to {with_unit(actuator, high)}"
    if math.isnan(found):
        return f"its position is unknown until it is moved within {limits}"
    side = "within" if low <= found <= high else "outside"
    return f"stands at {found:.6g} {actuator.config.unit}".rstrip() + f", {side} {limits}"


def _rates(connection: Connection, photons: int) -> str:
    bench = connection.bench
    bench.admit_source()
    counts = connection.count(Exposure(photons, _COUNT_S))
    singles = clicks_by_bucket(counts.histogram, len(bench.detector.response))
    rates = ", ".join(f"{clicks / counts.seconds:,.0f}" for clicks in singles)
    accepted = counts.accepted(photons) / counts.seconds
    summary = f"clicks/s by bucket: {rates}; {photons}-photon events/s: {accepted:,.0f}"
    if counts.clicks <= bench.file.acquisition.min_click_rate_hz * counts.seconds:
        raise BenchError(f"{summary}. The source is dark, or the thresholds or channels are wrong")
    if not accepted:
        raise BenchError(f"{summary}. Check window_ps and delays_ps, and the number of photons")
    return summary
