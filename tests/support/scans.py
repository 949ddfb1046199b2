"""Scans that several tests take."""

import numpy as np

import labctl

SPLITTER = (np.array([[1, 1], [1, -1]]) / np.sqrt(2)).tolist()
DELAYS = np.linspace(-4, 4, 17)
PHASES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
DIP_FILE = """
modes = 2
photons = 2
schedule = "unitaries"
unitaries = [[[0.70710678, 0.70710678], [0.70710678, -0.70710678]]]
exposure_s = {exposure_s}
{more}
[preparation]
fock = [1, 1]

[scan]
actuator = "delay"
values = {values}
"""


def dip_file(values="{ start = -4, stop = 4, points = 17 }", exposure_s=0.01, more=""):
    return DIP_FILE.format(values=values, exposure_s=exposure_s, more=more)


def dip(values=DELAYS, actuator="delay", scan=(), **keys):
    """Two photons on a splitter, against an actuator."""
    length = {} if {"shots", "precision"} & keys.keys() else {"exposure_s": 0.01}
    tables = {
        "modes": 2,
        "photons": 2,
        "schedule": "unitaries",
        "unitaries": [SPLITTER],
        "preparation": {"fock": [1, 1]},
        "scan": {"actuator": actuator, "values": list(values), **dict(scan)},
    }
    return labctl.Experiment(**tables | length | keys)


def fringe(values=PHASES, **keys):
    """Two photons in a Mach-Zehnder interferometer, against its phase."""
    tables = {
        "preparation": {"fock": [1, 1], "unitary": SPLITTER},
        "scan": {"phase_mode": 1, "values": list(values)},
    }
    return labctl.Experiment(**dip().model_dump(exclude_none=True) | tables | keys)


def figures(result):
    """The value and the error of each number of the main curve's fit."""
    return {name: (p.value, p.std) for name, p in result.scan.curves[0].fit.parameters.items()}


def assert_near(found, truth, sigmas=3.5):
    value, std = found
    assert abs(value - truth) < sigmas * std, f"{value} +- {std} is not {truth}"
