"""The [detector] tables of simulated detectors that give pulses, as a lab would fill them in.

The thresholds lie between the peaks. The readout is that of a calibration with a finite number of
pulses, so it differs from the true one by about its `readout_std`.
"""

from typing import Any

import numpy as np

from labctl.physics.fock import Array
from sim_backend.detectors.nanowire import Nanowire
from sim_backend.detectors.tes_pulses import Tes

# The pulses of each photon number from which the lab has learned a readout: seconds of light.
_CALIBRATION_PULSES = 100_000
# Those of A and B differ, so that an analysis that ignores or swaps them is biased.
_EFFICIENCIES = (0.9, 0.8)
_SENSORS = ({"gain": 12.0, "baseline": 3.0}, {"gain": 9.5, "baseline": -1.5, "noise": 0.23})
_NANOWIRES = ({"rise_ps": 300.0}, {"rise_ps": 280.0})
# A sensor reads up to "8 or more", about as far as the default one's peaks stay apart.
_TES_THRESHOLDS = 8
# A nanowire tells 1, 2, 3 and "4 or more", and its readout goes on until that last is certain.
_RISE_TIME_THRESHOLDS = 4
_RISE_TIME_PHOTONS = 7
# The first threshold is this long after the one-photon peak: over ten times the tail's length.
_LATEST_PS = 120
_TAGGER_JITTER_PS = 2.0
_CABLES_PS = (1200, 3400)
_DARK_RATE_HZ = 100.0
_DEAD_TIME_PS = 50_000


def tes_table(specimen: int) -> dict[str, Any]:
    """Two transition-edge sensors, with values in mV. `specimen` seeds the readouts' errors."""
    rng = np.random.default_rng([15, specimen])
    buckets = []
    for efficiency, truth in zip(_EFFICIENCIES, _SENSORS, strict=True):
        sensor = Tes(**truth)
        thresholds = sensor.mean_values(np.arange(_TES_THRESHOLDS) + 0.5).round(2).tolist()
        learned = _learned(sensor.readout(thresholds, _TES_THRESHOLDS + 1), rng)
        buckets.append({"efficiency": efficiency, "thresholds": thresholds, **learned})
    truths = [dict(truth) for truth in _SENSORS]
    return {"driver": "sim-tes", "seed": specimen, "buckets": buckets, "truth": truths}


def rise_time_table(specimen: int) -> dict[str, Any]:
    """Two nanowires on channels 1 and 2 of a time tagger, with the laser's sync on channel 3.

    `specimen` seeds the readouts' errors.
    """
    rng = np.random.default_rng([16, specimen])
    buckets, delays_ps = [], {}
    for b, truth in enumerate(_NANOWIRES):
        nanowire = Nanowire(**truth)
        peaks_ps = nanowire.mean_delays_ps(np.arange(1, _RISE_TIME_THRESHOLDS + 1))
        edges_ps = np.append(peaks_ps[0] + _LATEST_PS, (peaks_ps[1:] + peaks_ps[:-1]) / 2)
        # Tags are whole picoseconds, so that none falls on such a threshold.
        edges_ps = np.floor(edges_ps) + 0.5
        # A delay has the tagger's jitter twice: that of its own tag and that of the sync's.
        tagger_ps = _TAGGER_JITTER_PS * np.sqrt(2)
        readout = nanowire.readout(edges_ps.tolist(), _RISE_TIME_PHOTONS, tagger_ps)
        buckets.append(
            {
                "kind": "rise_time",
                "channels": [b + 1],
                "efficiency": _EFFICIENCIES[b],
                "dark_rate_hz": _DARK_RATE_HZ,
                "thresholds": (edges_ps + _CABLES_PS[b]).tolist(),
                **_learned(readout, rng),
            }
        )
        delays_ps[str(b + 1)] = -round(_CABLES_PS[b] + nanowire.rise_ps)
    return {
        "driver": "sim-tags",
        "sync_channel": 3,
        "window_ps": 1000,
        "delays_ps": delays_ps,
        "buckets": buckets,
        "truth": {
            "nanowires": [dict(truth) for truth in _NANOWIRES],
            "cables_ps": list(_CABLES_PS),
            "dead_time_ps": _DEAD_TIME_PS,
            "tagger_jitter_ps": _TAGGER_JITTER_PS,
        },
    }


def _learned(readout: Array, rng: np.random.Generator) -> dict[str, Any]:
    """The keys `readout` and `readout_std`, from multinomial draws of each true column."""
    # Rounding keeps the platform's last digits out of the random stream.
    columns = readout.T.round(12)
    counts = rng.multinomial(_CALIBRATION_PULSES, columns / columns.sum(axis=1, keepdims=True))
    found = counts.T / _CALIBRATION_PULSES
    std = np.sqrt(found * (1 - found) / _CALIBRATION_PULSES)
    return {"readout": found.tolist(), "readout_std": std.round(6).tolist()}
