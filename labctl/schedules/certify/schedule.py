"""The settings as a schedule. Each is named by its own matrix, so a count table is complete."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from labctl.errors import InputError
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array
from labctl.physics.pure_target import (
    FIDELITY,
    SECTOR_OVERLAP,
    SECTOR_WEIGHT,
    PureTarget,
)
from labctl.schedules.certify.own_modes import OwnModes
from labctl.schedules.certify.search import DESIGN_FIDELITY, Found, search
from labctl.schedules.schedule import Schedule

MAX_CONFIGURATIONS = 2000
# A label holds a real coordinate x of E_B as the whole number (1 + x) _UNIT.
_UNIT = 10**10
# With an entangled sector: the shares of the fidelity, the sector's overlap and its weight.
_SHARES_WITH_SECTOR = (0.6, 0.37, 0.03)
# No configuration gets less than this part of the mean, as the state may not be the expected one.
_LEAST_SHARE = 0.3


def label_names(modes: int) -> tuple[str, ...]:
    """The number of a setting, and then its matrix row by row."""
    return ("setting", *(f"b{i}" for i in range(modes**2)))


def certify(target: PureTarget) -> Schedule:
    """Settings for the fidelity with `target`, and for its main sector if that is entangled."""
    parties = tuple(map(tuple, target.parties or ())) if target.sector_thresholds else None
    vector = tuple(target.vector.tolist())
    parts = [_settings_for(target.modes, target.photons, vector, None)]
    if parties:
        second = np.diag(np.isin(np.arange(target.modes), parties[1])).astype(float)
        parts.append(_settings_for(target.modes, target.photons, vector, parties))
        parts.append(Found(second[None], np.ones(1)))
    effects = np.concatenate([part.effects for part in parts])
    weighted = zip(parts, _SHARES_WITH_SECTOR, strict=False)
    shares = np.concatenate([weight * part.shares for part, weight in weighted])
    shares = np.maximum(shares, _LEAST_SHARE * shares.mean())
    numbers = np.rint((1 + to_real(effects)) * _UNIT).astype(np.int64)
    labels = np.column_stack([np.arange(len(numbers)), numbers])
    return replace(from_labels(target.modes, target.photons, labels), share=shares / shares.mean())


@lru_cache(maxsize=32)
def _settings_for(
    modes: int,
    photons: int,
    vector: tuple[complex, ...],
    parties: tuple[tuple[int, ...], ...] | None,
) -> Found:
    """For the fidelity; or with `parties`, for that within the main sector."""
    own = OwnModes.of(PureTarget(modes, photons, np.array(vector)), parties)
    rows = own.target.rows
    row = (
        rows[SECTOR_OVERLAP] - DESIGN_FIDELITY * rows[SECTOR_WEIGHT] if parties else rows[FIDELITY]
    )
    # The matrices are small, and threads would cost more than they gain.
    with threadpool_limits(1):
        return search(own, row)


def from_labels(modes: int, photons: int, labels: Array) -> Schedule:
    """The schedule that rows of `label_names` describe, with equal shares."""
    to_b, bases = np.linalg.eigh(from_real(labels[:, 1:] / _UNIT - 1))
    if len(wrong := np.flatnonzero(np.abs(to_b - 0.5).max(axis=1) > 0.5 + 1e-6)):
        raise InputError(
            f"setting {labels[wrong[0], 0]} is impossible: the eigenvalues of its matrix must lie "
            "between 0 and 1"
        )
    return Schedule(
        name="certify",
        modes=modes,
        photons=photons,
        buckets=2,
        goal="state",
        label_names=label_names(modes),
        labels=labels,
        family=np.arange(len(labels)),
        phases=2 * np.arcsin(np.sqrt(np.clip(to_b, 0, 1))),
        share=np.ones(len(labels)),
        bases=bases,
        frames=np.tile(np.eye(modes), (len(labels), 1, 1)),
        observables=np.zeros((0, modes, modes), dtype=complex),
        observable_names=(),
    )
