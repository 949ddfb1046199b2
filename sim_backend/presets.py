"""Benches that need no file: `sim:NAME` or `sim:NAME:SPECIMEN`."""

from typing import Any

from drivers import ConfigError

_MESHES: dict[str, dict[str, Any]] = {
    "ideal": {},
    "slow": {"settle_s": 0.05, "real_time": True},
    "noisy": {"theta_noise_rad": 0.1, "phi_noise_rad": 0.1},
}
# A simulated exposure takes no real time, so none is cut short.
_ACQUISITION = {"max_exposure_s": 1e9}


def preset(name: str) -> dict[str, Any]:
    """The tables of the bench file that `name` stands for."""
    kind, _, suffix = name.partition(":")
    if kind not in _MESHES or (suffix and not (suffix.isdecimal() and len(suffix) < 10)):
        known = ", ".join(f"sim:{known}" for known in _MESHES)
        raise ConfigError(f"there is no preset sim:{name}; choose from {known}")
    return {
        "chip": {"driver": "sim-mesh", "specimen": int(suffix or 0), **_MESHES[kind]},
        "detector": {"driver": "sim-buckets"},
        "acquisition": _ACQUISITION,
    }
