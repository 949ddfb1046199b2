"""Simulated benches that need no file: `sim:NAME` or `sim:NAME:SPECIMEN`.

The `lab` presets imitate a usual lab: a quantum dot's photons in separate fibres, click detectors,
and no phase reference. docs/reference/presets.md describes each preset.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from calibration.mesh.table import Element, GivenLayout, layout_of
from drivers import ConfigError
from sim_backend.chip.laser import probe_table
from sim_backend.pulse_benches import rise_time_table, tes_table

# The source and the chip of the `lab` presets.
SOURCE = {
    "kind": "dot",
    "g2": 0.02,
    "visibility": 0.9,
    "transmission": 0.15,
    "separate_fibres": True,
}
CHIP: dict[str, Any] = {
    "crosstalk_onto": "layout",
    "ground_ohm": 2.0,
    "thermal_time_s": 0.02,
    "tail_share": 0.01,
    "tail_time_s": 0.2,
    "photon_offset_nm": 15.0,
}
# 25 of that chip's fast time constants. Of its 1 % tail, exp(-2.5) = 8 % is then left.
SETTLE_S = 0.5
# name: the settings of `sim-mesh`
_MESHES: dict[str, dict[str, Any]] = {
    "ideal": {},
    "slow": {"settle_s": 0.05, "real_time": True},
    "noisy": {"theta_noise_rad": 0.1, "phi_noise_rad": 0.1},
}
# name: modes
_HEATER_CHIPS = {"realistic": 6, "realistic-12": 12}
# The rms drift of `lab-drifting`: in two hours it reaches the 0.1 rad of `noisy`.
_DRIFT_RAD_PER_HOUR = 0.05
# name: (modes, whether the buckets are merged)
_LABS = {
    "lab": (6, False),
    "lab-buckets": (6, True),
    "lab-12": (12, False),
    "lab-drifting": (6, False),
}
# name: modes
_OUTSIDE = {"outside": 6, "outside-10": 10, "outside-14": 14}
# name: (whether the buckets are merged, whether there is a laser), behind a vendor's processor
_VENDORS = {
    "vendor": (False, False),
    "vendor-buckets": (True, False),
    "vendor-laser": (False, True),
}
# name: the [detector] table for a specimen, behind an ideal chip
_PULSE_DETECTORS: dict[str, Callable[[int], dict[str, Any]]] = {
    "tes": tes_table,
    "rise-time": rise_time_table,
}
# The limit on the total power, for each heater: 90 % of the mean 2 pi power.
_TOTAL_MW_PER_HEATER = 45.0
# A simulated exposure takes no real time, so none is cut short.
_ACQUISITION = {"max_exposure_s": 1e9}


def source_table(modes: int) -> dict[str, Any]:
    """The [source] table. It has a photon for each input of the first half of the chip."""
    return {"kind": SOURCE["kind"], "inputs": list(range(modes // 2))}


def declared_buckets(modes: int, merged: bool) -> list[dict[str, Any]]:
    """What the lab writes in its bench file: the wiring, and nothing that it has to measure.

    The first half of the outputs is bucket A. Channels count from 1. A merged bucket has four.
    """
    if merged:
        return [{"channels": [1, 2, 3, 4]}, {"channels": [5, 6, 7, 8]}]
    halves = (range(modes // 2), range(modes // 2, modes))
    return [{"channels": [port + 1 for port in half], "outputs": list(half)} for half in halves]


def detector_table(modes: int, specimen: int, merged: bool) -> dict[str, Any]:
    """The [detector] table of a simulated lab whose chip has `modes` waveguides.

    `specimen` seeds the true efficiencies and dark rates. `merged` is as in `declared_buckets`.
    """
    buckets = declared_buckets(modes, merged)
    channels = sum(len(bucket["channels"]) for bucket in buckets)
    rng = np.random.default_rng([11, channels, specimen])
    truth = {
        "efficiency": rng.uniform(0.6, 0.9, channels).round(4).tolist(),
        "dark_rate_hz": rng.uniform(500, 5000, channels).round().tolist(),
    }
    return {"driver": "sim-clicks", "buckets": buckets, "truth": truth, "source": dict(SOURCE)}


def actuator_tables(specimen: int) -> dict[str, Any]:
    """The [actuators] tables: a delay stage in the second photon's path."""
    stage = {"unit": "ps", "limits": [-10.0, 10.0], "settle_s": 0.1, "tolerance": 0.02}
    return {"delay": {"driver": "sim-delay", **stage, "specimen": specimen}}


def preset(name: str) -> dict[str, Any]:
    """The tables of the bench file that `name` stands for."""
    kind, _, suffix = name.partition(":")
    known = [*_MESHES, *_HEATER_CHIPS, *_LABS, *_OUTSIDE, *_PULSE_DETECTORS, *_VENDORS]
    if kind not in known or (suffix and not (suffix.isdecimal() and len(suffix) < 10)):
        names = ", ".join(f"sim:{each}" for each in known)
        raise ConfigError(f"there is no preset sim:{name}; choose from {names}")
    specimen = int(suffix or 0)
    if kind in _LABS:
        modes, merged = _LABS[kind]
        drift: dict[str, Any] = (
            {"drift_rad_per_hour": _DRIFT_RAD_PER_HOUR} if kind == "lab-drifting" else {}
        )
        return lab(f"sim:{kind}:{specimen}", modes, specimen, merged, **drift)
    if kind in _VENDORS:
        return vendor(f"sim:{kind}:{specimen}", 6, specimen, *_VENDORS[kind])
    if kind in _OUTSIDE:
        return outside(f"sim:{kind}:{specimen}", _OUTSIDE[kind], specimen)
    if kind in _HEATER_CHIPS:
        return realistic(f"sim:{kind}:{specimen}", modes=_HEATER_CHIPS[kind], specimen=specimen)
    if kind in _PULSE_DETECTORS:
        return {
            "chip": {"driver": "sim-mesh"},
            "detector": _PULSE_DETECTORS[kind](specimen),
            "actuators": actuator_tables(specimen),
        }
    return {
        "chip": {"driver": "sim-mesh", "specimen": specimen, **_MESHES[kind]},
        "detector": {"driver": "sim-buckets"},
        "actuators": actuator_tables(specimen),
        "acquisition": dict(_ACQUISITION),
    }


def _layout_key(layout: GivenLayout) -> dict[str, Any]:
    """The key that gives `layout` in a bench file's table. The default needs none."""
    if isinstance(layout, str):
        return {} if layout == "rectangular" else {"layout": layout}
    return {"layout": [Element.model_validate(row).model_dump(exclude_none=True) for row in layout]}


def heater_chip_table(name: str, modes: int, layout: GivenLayout = "rectangular") -> dict[str, Any]:
    """The [chip] table for a simulated specimen."""
    given = TypeAdapter(GivenLayout).validate_python(layout)
    heaters = len(layout_of(given, modes).heaters)
    limits = {
        "max_voltage_v": 11.0,
        "max_current_ma": 16.0,
        "max_total_power_mw": _TOTAL_MW_PER_HEATER * heaters,
        "max_slew_v_per_s": 1000.0,
        "ramp_step_s": 0.004,
    }
    table = {"driver": "heaters", "name": name, "modes": modes, "settle_s": 0.02}
    return table | _layout_key(layout) | {"limits": limits}


def realistic(
    name: str, modes: int, specimen: int, layout: GivenLayout = "rectangular", **imperfections: Any
) -> dict[str, Any]:
    """A heater chip with every imperfection, unknown detectors, and the means to calibrate both.

    Args:
        name: The chip's name, under which its calibrations are stored.
        modes: The number of its waveguides.
        specimen: Seeds its hidden errors.
        layout: A name, or the rows of a table. Both the specimen and [chip] get it.
        imperfections: Further keys of `SpecimenConfig`.
    """
    chip = {"modes": modes, "specimen": specimen, **imperfections, **_layout_key(layout)}
    buckets = [
        {"efficiency": 0.85, "dark_counts": 1e-4, "detectors": 4},
        {"efficiency": 0.65, "dark_counts": 2e-4, "detectors": 4},
    ]
    return {
        "chip": heater_chip_table(name, modes, layout),
        "heaters": [{"driver": "sim-heaters", "chip": chip}],
        "detector": {"driver": "sim-buckets", "buckets": buckets, "declared": False},
        "laser_switch": {"driver": "sim-switch"},
        "meters": [{"driver": "sim-meter", "seed": specimen}],
        "probe": probe_table(modes),
        "source": {"stabilised_path": True},
        "actuators": actuator_tables(specimen),
        "acquisition": dict(_ACQUISITION),
    }


def lab(
    name: str,
    modes: int,
    specimen: int,
    merged: bool = False,
    layout: GivenLayout = "rectangular",
    **changes: Any,
) -> dict[str, Any]:
    """A harsher chip in the usual lab.

    Args:
        name, modes, specimen, layout: As for `realistic`.
        merged: Whether each bucket's outputs are merged, or each output has its own detector.
        changes: Keys of `SpecimenConfig` that override `CHIP`.
    """
    return realistic(name, modes, specimen, layout, **CHIP | changes) | {
        "chip": heater_chip_table(name, modes, layout) | {"settle_s": SETTLE_S},
        "detector": detector_table(modes, specimen, merged),
        "probe": probe_table(modes, reference=False),
        "source": source_table(modes),
    }


def outside(
    name: str, modes: int, specimen: int, layout: GivenLayout = "rectangular", **changes: Any
) -> dict[str, Any]:
    """The bench for a state from outside: the lab's chip, a reference, and two PNR buckets.

    Its laser has the photons' wavelength. Its ports lose 3 dB, so that a wide spread of losses is
    not cut off at zero. The arguments are as for `lab`.
    """
    chip = CHIP | {"photon_offset_nm": 0.0, "port_loss_db": 3.0} | changes
    buckets = [{"efficiency": 0.9, "dark_counts": 1e-5}, {"efficiency": 0.8, "dark_counts": 2e-5}]
    return realistic(name, modes, specimen, layout, **chip) | {
        "chip": heater_chip_table(name, modes, layout) | {"settle_s": SETTLE_S},
        "detector": {"driver": "sim-buckets", "buckets": buckets, "declared": False},
    }


def vendor(
    name: str, modes: int, specimen: int, merged: bool = False, laser: bool = False, **chip: Any
) -> dict[str, Any]:
    """The tables of a bench with a `sim-processor`, and the usual lab's source and detectors.

    Args:
        name: The processor's name, under which its calibrations are stored.
        modes, specimen: Its size, and the seed of its hidden errors and the detectors'.
        merged: Whether each bucket's outputs are merged, or each output has its own detector.
        laser: Whether there are a laser with a reference and power meters too.
        chip: Further keys of `ProcessorConfig`.
    """
    own = {"driver": "sim-processor", "name": name, "modes": modes, "specimen": specimen}
    tables: dict[str, Any] = {
        "chip": own | {"settle_s": 0.1} | chip,
        "detector": detector_table(modes, specimen, merged),
        "source": source_table(modes),
        "actuators": actuator_tables(specimen),
        "acquisition": dict(_ACQUISITION),
    }
    if laser:
        tables["laser_switch"] = {"driver": "sim-switch"}
        tables["meters"] = [{"driver": "sim-meter", "seed": specimen}]
        tables["probe"] = probe_table(modes)
    return tables
