"""Choosing what a calibration will do, and refusing before anything moves what it cannot."""

import logging
from typing import Any

from calibration.measuring.plan import POWER_SHARE, DetectorGroup, LightName, SweepPlan
from calibration.record import Calibration
from drivers import ConfigError, Wiring
from labctl.bench.bench import Bench
from labctl.calibrating.heater_chip import heater_chip
from labctl.calibrating.session import probe_of
from labctl.errors import InputError
from labctl.physics.detection import Bucket, groups_of
from labctl.program.wiring import wire_for_testing
from labctl.store.calibrations import AnyPlan

log = logging.getLogger(__name__)

# A mesh has about modes^2 heaters, and the fit's time and memory grow steeply with them.
MAX_MODES = 26


def plan_sweep(
    bench: Bench,
    method: str,
    light: LightName | None,
    photons: int | None,
    seed: int,
    active: Calibration | None,
) -> SweepPlan:
    """Plan a calibration of `bench`, and prepare its devices for that.

    Args:
        method: "fit", "drift" or "refine".
        light: "laser" or "photons", or None to choose by what the bench has.
        photons: The N to count with, or None to leave the detectors out.
        seed: For the random settings.
        active: The chip's adopted calibration, if any.
    """
    if bench.chip.keeps_own_limits:
        raise InputError(f"{bench.name}: a processor has no heaters whose drift labctl can follow")
    chip, base = heater_chip(bench), _usable_base(bench, active)
    if chip.modes > MAX_MODES:
        raise InputError(f"{bench.name}: chips of up to {MAX_MODES} modes can be calibrated")
    if method != "fit" and base is None:
        raise InputError(
            f"{chip.config.name} has no calibration to refresh; run without --{method}"
        )
    light = choose_light(bench, method, light, base)
    if light == "laser" and probe_of(bench).config.source_position is None and photons:
        log.warning("[probe] has no source_position, so the detectors are not calibrated")
        photons = None
    plan = SweepPlan.model_validate(
        {
            "chip": chip.config.name,
            "kind": bench.kind,
            "method": method,
            "modes": chip.modes,
            "layout": chip.layout,
            "channels": chip.channels,
            "drive": chip.bank.envelope.drive,
            "limits": chip.config.limits,
            "probe": bench.file.probe,
            "seed": seed,
            "photons": photons,
            "base": base.uuid if base else None,
            "power_share": POWER_SHARE,
            "light": light,
            "calibration": bench.file.calibration,
            **(photon_fields(bench, photons) if photons else {}),
        }
    )
    if light == "photons":
        with bench.blamed():
            require_photons(plan)
            if method != "fit" and base is not None and base.model.sight is not None:
                base.model.sight.require(plan.source_inputs, [g.outputs for g in plan.groups])
    return plan


def _usable_base(bench: Bench, active: Calibration | None) -> Calibration | None:
    chip = heater_chip(bench)
    if active is None or (active.model.layout, active.model.channels) != (
        chip.layout,
        chip.channels,
    ):
        return None
    return None if active.kind == "simulated" and bench.kind != "simulated" else active


def choose_light(
    bench: Bench, method: str, asked: LightName | None, base: Calibration | None
) -> LightName:
    """The light that was `asked` for, or else the one that suits `bench`, `method` and `base`."""
    if asked not in (None, "laser", "photons"):
        raise InputError(f'the light must be "laser" or "photons" (found {asked!r})')
    base_is_from_photons = method != "fit" and base is not None and base.model.sight is not None
    if asked == "laser" and (base_is_from_photons or method == "refine"):
        raise InputError(
            "only photons can refine a calibration, or refresh one that photons have made; "
            "leave out --light"
        )
    has_laser = bool(bench.names("meters"))
    laser_will_do = has_laser and not base_is_from_photons and method != "refine"
    return asked or ("laser" if laser_will_do else "photons")


def photon_fields(bench: Bench, photons: int) -> dict[str, Any]:
    """Wire `bench` for that many `photons`, and give a plan's fields on source and detectors."""
    with bench.blamed():
        bench.detector.require_thresholds()
    wiring, buckets = wire_for_testing(bench, photons), bench.detector.describe_buckets()
    return {
        "wiring": wiring,
        "buckets": buckets,
        "groups": _groups(buckets, wiring),
        "source_inputs": (bench.file.source.inputs or [])[:photons],
        "has_stray_photons": bench.file.source.kind == "dot",
    }


def _groups(buckets: tuple[Bucket, ...], wiring: Wiring) -> list[DetectorGroup]:
    return [
        DetectorGroup(
            outputs=list(group.ports),
            bucket=group.bucket,
            bits=group.bits or None,
            detectors=group.detectors.detectors,
            readout=group.detectors.readout,
        )
        for group in groups_of(buckets, wiring.buckets)
    ]


def require_photons(plan: AnyPlan) -> None:
    """Raise `ConfigError` unless the source and the detectors of `plan` can calibrate a chip."""
    if plan.photons is None:
        raise ConfigError(
            "a calibration with photons needs the detectors; leave out --no-detectors"
        )
    if not plan.source_inputs:
        raise ConfigError(
            "a calibration with photons needs the chip input of each, as in [source] inputs = "
            "[0, 1]. One with a laser needs the tables [laser_switch], [[meters]], [probe]"
        )
    for bucket in plan.buckets:
        if bucket.detectors is None and (bucket.capacity or plan.photons) < plan.photons:
            raise ConfigError(
                f"a calibration with {plan.photons} photons needs buckets that can read "
                f"{plan.photons}, but the top reading of one is {bucket.capacity}"
            )
