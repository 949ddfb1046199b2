"""The usual lab: a quantum dot's photons in separate fibres, click detectors, no reference."""

from typing import Any

import numpy as np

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
SETTLE_S = 0.5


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
    """The [detector] table of the simulated lab, with detectors that differ by specimen."""
    buckets = declared_buckets(modes, merged)
    channels = sum(len(bucket["channels"]) for bucket in buckets)
    rng = np.random.default_rng([11, channels, specimen])
    truth = {
        "efficiency": rng.uniform(0.6, 0.9, channels).round(4).tolist(),
        "dark_rate_hz": rng.uniform(500, 5000, channels).round().tolist(),
    }
    return {"driver": "sim-clicks", "buckets": buckets, "truth": truth, "source": dict(SOURCE)}
