"""The bench file of `labctl init`: the presets' lab, with a chosen chip, source and detectors."""

from typing import Any, Literal

from calibration.mesh.table import GivenLayout
from drivers import ConfigError
from sim_backend import presets
from sim_backend.own_lab_comments import COMMENTS
from sim_backend.pulse_benches import tes_table
from sim_backend.source.clicks import MAX_CHANNELS

Table = dict[str, Any]

# The smallest chip that measures a state of two modes, and the largest that is simulated.
_FEWEST_MODES, _MOST_MODES = 4, 26
# The largest chips that photons alone calibrate, with a detector on each output and with two
# buckets. See docs/measured/calibration.md.
_MOST_MODES_FOR_CLICKS_ALONE, _MOST_MODES_FOR_BUCKETS_ALONE = 12, 10
# A larger chip has a common ground of less resistance, which drops as many volts as at this size:
# with 2 ohm, the current of 24 modes would take half of the source's range. Its laser also has the
# photons' wavelength, since their few settings cannot refine so many parts.
_MODES_OF_LARGEST_PRESET = 12
_PULSE_RATE_HZ = 1e6
# A transition-edge sensor needs microseconds to cool.
_TES_PULSE_RATE_HZ = 1e5
# Only one pulse in a hundred gives a pair, so its pump is a mode-locked laser.
_PAIR_PUMP_RATE_HZ = 8e7
# The longest count of a calibration's setting. The default would starve those slow sensors.
_TES_EXPOSURE_S = 600.0
_DOWN_CONVERSION = {
    "pair_probability": 0.01,
    "visibility": 0.95,
    "transmission": 0.3,
    "separate_fibres": True,
}
# name: the true source. Its photons are in separate fibres, but for a state from outside.
_SOURCES: dict[str, Table] = {
    "dot": presets.SOURCE,
    "pair": {"kind": "pair", "pulse_rate_hz": _PAIR_PUMP_RATE_HZ, **_DOWN_CONVERSION},
    "heralded": {"kind": "heralded", **_DOWN_CONVERSION, "herald_efficiency": 0.3},
    "outside": {"transmission": 0.3},
}
_LASER_TABLES = ("laser_switch", "meters", "probe")
_SPECIMEN = 0
# Readable, and far finer than a calibration.
_PHASE_DECIMALS = 6


def own_lab(
    *,
    modes: int,
    layout: GivenLayout | Literal["vendor"],
    source: str,
    detectors: str | None,
    has_laser: bool,
) -> tuple[Table, dict[str, str]]:
    """The tables of a simulated lab, and comments by their dotted keys.

    The arguments are the options of `labctl init`. A lab that could not be simulated or calibrated
    is a `ConfigError`.
    """
    detectors = detectors or _usual_detectors(modes, source)
    _require_possible(modes, source, detectors, has_laser)
    # Calibrations are stored by this name, so labs that share a database must differ in it.
    words = ["sim", layout if isinstance(layout, str) else "table", str(modes), source, detectors]
    name = "-".join(words if has_laser else [*words, "no-laser"])
    tables = _chip_tables(name, modes, layout, source == "outside")
    if reference := tables["probe"].get("reference"):
        reference["phases_rad"] = [
            round(phase, _PHASE_DECIMALS) for phase in reference["phases_rad"]
        ]
    if source != "outside":
        fed = 2 if source == "pair" else modes // 2
        tables["source"] = {"kind": source, "inputs": list(range(fed))}
    tables["detector"] = _detector_table(modes, detectors)
    tables["detector"]["source"] = {"pulse_rate_hz": _PULSE_RATE_HZ} | _SOURCES[source]
    if detectors != "clicks":
        half = modes // 2
        tables["ports"] = {"bucket_a": list(range(half)), "bucket_b": list(range(half, modes))}
    tables["calibration"] = {"target_error": 0.001, "events": 5000}
    if detectors == "tes":
        tables["detector"]["source"]["pulse_rate_hz"] = _TES_PULSE_RATE_HZ
        tables["calibration"]["exposure_s"] = _TES_EXPOSURE_S
    order = ["chip", "heaters", "source", "detector", "ports"]
    if source != "outside":
        order.append("actuators")
    order += [*(_LASER_TABLES if has_laser else ()), "calibration"]
    return {key: tables[key] for key in order if key in tables}, COMMENTS


def _chip_tables(
    name: str, modes: int, layout: GivenLayout | Literal["vendor"], is_from_outside: bool
) -> Table:
    """The tables of the preset with such a chip, and with a laser."""
    if layout == "vendor":
        tables = presets.vendor(name, modes, _SPECIMEN, laser=True, phase_error_rad=0.03)
        return tables | {"source": {"stabilised_path": True}}
    preset = presets.outside if is_from_outside else presets.lab
    changes = {}
    if modes > _MODES_OF_LARGEST_PRESET:
        share = (_MODES_OF_LARGEST_PRESET / modes) ** 2
        changes = {
            "ground_ohm": round(presets.CHIP["ground_ohm"] * share, 2),
            "photon_offset_nm": 0,
        }
    tables = preset(name, modes, _SPECIMEN, layout=layout, **changes)
    tables["chip"].setdefault("layout", layout)
    # The specimen then follows [chip], so that a change of the layout is made once.
    tables["heaters"][0]["chip"].pop("layout", None)
    return tables


def _usual_detectors(modes: int, source: str) -> str:
    if source == "outside":
        return "pnr"
    return "clicks" if modes <= MAX_CHANNELS else "buckets"


def _detector_table(modes: int, detectors: str) -> Table:
    if detectors == "tes":
        return tes_table(_SPECIMEN)
    if detectors == "pnr":
        return dict(presets.outside("", modes, _SPECIMEN)["detector"])
    return presets.detector_table(modes, _SPECIMEN, merged=detectors == "buckets")


def _require_possible(modes: int, source: str, detectors: str, has_laser: bool) -> None:
    if not _FEWEST_MODES <= modes <= _MOST_MODES:
        raise ConfigError(
            f"a simulated lab has a chip of {_FEWEST_MODES} to {_MOST_MODES} modes (found {modes})"
        )
    if detectors == "clicks" and modes > MAX_CHANNELS:
        raise ConfigError(
            f"a detector on each output is simulated for up to {MAX_CHANNELS} modes; for {modes}, "
            "give --detectors buckets, pnr or tes"
        )
    if has_laser:
        return
    if source == "outside":
        raise ConfigError(
            "a state from outside needs the losses and phases of the chip's inputs, which only a "
            "laser shows; leave out --no-laser"
        )
    if modes > (
        _MOST_MODES_FOR_CLICKS_ALONE if detectors == "clicks" else _MOST_MODES_FOR_BUCKETS_ALONE
    ):
        raise ConfigError(
            f"photons alone calibrate chips of up to {_MOST_MODES_FOR_CLICKS_ALONE} modes with a "
            f"detector on each output, and of up to {_MOST_MODES_FOR_BUCKETS_ALONE} with two "
            f"buckets; for {modes}, leave out --no-laser"
        )
