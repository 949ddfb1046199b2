"""Accepts Perceval's objects and exact matrices in place of a matrix of numbers.

Neither Perceval nor SymPy is imported. Their objects are known by their attributes.
"""

from typing import Any

import numpy as np

from drivers.errors import ConfigError

_NOT_UNITARY = {"LC": "a loss channel", "TD": "a time delay"}
# A list of matrices, their rows, their entries, and [re, im]. Nothing deeper is a matrix.
_MAX_DEPTH = 4


def matrix_of(given: Any, depth: int = 0) -> Any:
    """The numbers U[output, input] of a circuit or of an exact matrix, also inside lists.

    Anything else is returned as it is, unless it is an object of Perceval's that has no unitary.
    """
    if isinstance(given, int | float | complex):
        return given
    if isinstance(given, np.ndarray):
        return matrix_of(given.tolist(), depth) if given.dtype == object else given
    if isinstance(given, list | tuple):
        return [matrix_of(each, depth + 1) for each in given] if depth < _MAX_DEPTH else given
    if hasattr(given, "free_symbols"):
        return _evaluated(given)
    if hasattr(given, "linear_circuit") or hasattr(given, "unitary_circuit"):
        given = _circuit_of(getattr(given, "experiment", given))
    if hasattr(given, "compute_unitary"):
        return _unitary_of(given)
    if any(kind.__module__.startswith("perceval.") for kind in type(given).__mro__):
        raise ConfigError(f"{_described(given)} has no unitary matrix; give a circuit")
    return given


def _described(component: Any) -> str:
    name = type(component).__name__
    return f"Perceval's {name}" + (f", {_NOT_UNITARY[name]}," if name in _NOT_UNITARY else "")


def _evaluated(exact: Any) -> Any:
    """The value of a SymPy matrix or number."""
    if names := sorted(map(str, exact.free_symbols)):
        raise ConfigError(
            f"the matrix has symbols without a value: {', '.join(names)}. Substitute their values, "
            "or give the circuit itself with its parameters set"
        )
    try:
        if hasattr(exact, "tolist"):
            return np.array(exact.tolist(), dtype=complex)
        value = complex(exact)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"an entry of the exact matrix is not a number: {error}") from error
    return value if value.imag else value.real


def _circuit_of(experiment: Any) -> Any:
    """The circuit of an experiment or a processor, if it holds nothing that would be lost."""
    if not hasattr(experiment, "unitary_circuit"):
        raise ConfigError("give the processor's circuit alone, as in processor.linear_circuit()")
    for _, component in experiment.components:
        if not hasattr(component, "compute_unitary"):
            raise ConfigError(
                f"the circuit holds {_described(component)} and so has no unitary matrix. A mesh "
                "applies no loss, delay or feed-forward; take that component out"
            )
    post_selection = experiment.post_select_fn
    settings = {
        "heralds": experiment.heralds or getattr(experiment, "in_heralds", None),
        "a post-selection": post_selection is not None and post_selection.has_condition,
        "an input state": experiment.input_state is not None,
        "a noise model": experiment.noise is not None
        and experiment.noise != type(experiment.noise)(),
        "detectors": any(detector is not None for detector in experiment.detectors),
    }
    if present := [name for name, is_set in settings.items() if is_set]:
        raise ConfigError(
            f"the Perceval experiment also has {' and '.join(present)}, which labctl does not take "
            "over. Give its circuit alone: experiment.unitary_circuit() or "
            "processor.linear_circuit()"
        )
    if not experiment.circuit_size:
        raise ConfigError("the Perceval experiment has no circuit yet")
    return experiment.unitary_circuit()


def _unitary_of(circuit: Any) -> Any:
    if getattr(circuit, "requires_polarization", False):
        raise ConfigError("the circuit acts on polarisation, which a mesh cannot do")
    if not getattr(circuit, "defined", True):
        raise ConfigError("the circuit has parameters without a value; set them first")
    return np.array(circuit.compute_unitary(), dtype=complex)
