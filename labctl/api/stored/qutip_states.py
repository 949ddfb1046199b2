"""A result's states as QuTiP objects. QuTiP is optional, and is imported on first use."""

import logging
from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from labctl.display.text.determined import lacks_phases
from labctl.display.verdict.trust import trust_in
from labctl.errors import InputError, require_extra
from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.reconstruct import Result

log = logging.getLogger(__name__)

_REDUCED = ("rho_hw", "rho_hw_general", "target_rho_hw")
_WHOLE = ("rho_fock", "target_rho_fock")
# The tensor product has (N + 1)^M levels. QuTiP's fidelity and entropy make the matrix dense, which
# at this size takes 270 MB.
MAX_LEVELS = 4096
# A trace or an eigenvalue that is off by less than this is the rounding of a fit.
_TOLERANCE = 1e-4


def to_qutip(result: Result, state: str = "rho_hw", *, restricted: bool = False) -> Any:
    """One of a result's density matrices, as a `qutip.Qobj`. It needs QuTiP 5.

    An undetermined matrix is refused. A trace under 1, a negative eigenvalue or a bad fit gives a
    warning, and the matrix is returned as it is.

    Args:
        result: As from `run`, `analyze` or `load_result`; or one of a scan's `points`.
        state: The name of its field. "rho_hw", "target_rho_hw" and "rho_hw_general" are M x M.
            "rho_fock" and "target_rho_fock" are the whole state, on the tensor product of M modes
            with N + 1 levels each. Mode 0 is the first factor.
        restricted: Put the whole state on QuTiP's space of at most N excitations, that of
            `enr_fock([N + 1] * M, N, ...)`. It is needed where (N + 1)^M is over 4096.
    """
    matrix = _determined_matrix(result, state)
    if restricted and state not in _WHOLE:
        raise InputError(f"restricted is only for the whole state: {' or '.join(_WHOLE)}")
    require_extra("qutip", "qutip")
    qutip = import_module("qutip")
    if state in _REDUCED:
        found = qutip.Qobj(matrix)
    elif restricted:
        found = _on_restricted_space(qutip, matrix, result.modes, result.photons)
    else:
        found = _on_tensor_product(qutip, matrix, result.modes, result.photons)
    if not state.startswith("target"):
        _warn_of_flaws(result, state, matrix)
    return found


def _determined_matrix(result: Result, state: str) -> Array:
    if not isinstance(result, Result):
        raise InputError("to_qutip takes a Result, as labctl.load_result(RUN) gives one")
    if state not in (*_REDUCED, *_WHOLE):
        raise InputError(f"there is no state {state!r}; choose from {', '.join(_REDUCED + _WHOLE)}")
    if result.scan is not None:
        raise InputError("a scan has a state at each point; give one of result.scan.points")
    if state in result.undetermined:
        cause = "the settings leave it open"
        if lacks_phases(result):
            cause = "the input phases are unknown, so only its diagonal is a result"
        raise InputError(f"{state} is undetermined: {cause}")
    if (matrix := getattr(result, state)) is None:
        others = [name for name in (*_REDUCED, *_WHOLE) if getattr(result, name) is not None]
        raise InputError(f"this result has no {state}; it has {', '.join(others) or 'no state'}")
    return np.array(matrix, dtype=complex)


def _on_tensor_product(qutip: Any, matrix: Array, modes: int, photons: int) -> Any:
    levels = [photons + 1] * modes
    if (size := (photons + 1) ** modes) > MAX_LEVELS:
        raise InputError(
            f"{modes} modes with {photons + 1} levels each have {size:,} levels together, and the "
            f"limit is {MAX_LEVELS:,}; use restricted=True"
        )
    places = np.ravel_multi_index(tuple(fock.patterns(modes, photons).T), levels)
    return qutip.Qobj(_embedded(matrix, np.asarray(places), size), dims=[levels, levels])


def _on_restricted_space(qutip: Any, matrix: Array, modes: int, photons: int) -> Any:
    space = qutip.energy_restricted.EnrSpace([photons + 1] * modes, photons)
    places = np.array([space.dims2idx(each) for each in fock.patterns(modes, photons).tolist()])
    return qutip.Qobj(_embedded(matrix, places, space.size), dims=[space, space])


def _embedded(matrix: Array, places: Array, size: int) -> Any:
    """A sparse matrix (size, size) that has `matrix` (d, d) in the rows and columns `places`."""
    rows, columns = np.meshgrid(places, places, indexing="ij")
    return csr_matrix((matrix.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def _warn_of_flaws(result: Result, state: str, matrix: Array) -> None:
    trace, lowest = np.trace(matrix).real, np.linalg.eigvalsh(matrix)[0]
    if trace < 1 - _TOLERANCE:
        log.warning(
            "%s has the trace %.4f: it is only the part of the state in which the photons are "
            "identical. Most of QuTiP's functions assume a trace of 1",
            state,
            trace,
        )
    if lowest < -_TOLERANCE:
        message = "%s has the eigenvalue %.4f, since %s need not give a physical state"
        log.warning(message, state, lowest, result.estimator)
    if not result.fit.good:
        log.warning("%s comes from a bad fit; read the result's warnings", state)
    elif (trust := trust_in(result)).level == "bad":
        log.warning("%s must not be quoted. %s", state, trust.reason)
