"""Accepts a Perceval circuit in place of a matrix. Perceval itself is never imported."""

from typing import Any

import numpy as np

from drivers.errors import ConfigError


def matrix_of(given: Any) -> Any:
    """The matrix U[output, input] of a circuit. Anything else is returned as it is."""
    if hasattr(given, "linear_circuit"):
        raise ConfigError(
            "a Perceval processor or experiment also has sources, heralds and detectors, which "
            "labctl does not take over; give its circuit alone"
        )
    if not hasattr(given, "compute_unitary"):
        return given
    if getattr(given, "requires_polarization", False):
        raise ConfigError("the circuit acts on polarisation, which a mesh cannot do")
    if not getattr(given, "defined", True):
        raise ConfigError("the circuit has parameters without a value; set them first")
    return np.array(given.compute_unitary(), dtype=complex)
