"""The certify schedule. A label holds its setting's matrix, so a count table describes itself."""

from dataclasses import replace
from functools import partial

import numpy as np

from labctl.errors import InputError
from labctl.formats.table import Table
from labctl.physics.density import from_real, to_real
from labctl.physics.fock import Array
from labctl.physics.pure_target import FIDELITY, PureTarget
from labctl.physics.threads import one_thread
from labctl.progress import StageProgress, cached_search, no_progress, within
from labctl.schedules.certify.own_modes import OwnModes
from labctl.schedules.certify.search import DESIGN_FIDELITY, Measurements, search
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.schedule import Schedule

# A count table chooses its own settings, so this bounds the model that it can ask for.
MAX_CONFIGURATIONS = 2000
# A label holds a real coordinate x of E_B as the whole number (1 + x) _UNIT.
_UNIT = 10**10
# The relative shots for the fidelity, for a sector's overlap and weight, and for the norm that
# undoes losses. The last two need only diagonal settings, and get few.
_FIDELITY_SHARE, _OVERLAP_SHARE, _WEIGHT_SHARE, _LOSS_SHARE = 0.6, 0.37, 0.03, 0.1
# No configuration gets less than this part of the mean, as the state may not be the expected one.
_MIN_SHARE = 0.3


def label_names(modes: int) -> tuple[str, ...]:
    """The number of a setting, and then its matrix row by row."""
    return ("setting", *(f"b{i}" for i in range(modes**2)))


def certify(
    target: PureTarget, passed: Array | None = None, progress: StageProgress = no_progress
) -> Schedule:
    """Settings for the fidelity with `target`, and for its main sector if that is entangled.

    `passed` (M,) are the relative transmissions S of the chip's inputs, if they differ. The search
    is then for the target after those losses, and a diagonal setting gives the norm <S^-1>.
    `progress` follows the search.
    """
    filtered = target.through_losses(passed)
    modes, photons, vector = target.modes, target.photons, tuple(filtered.vector.tolist())
    settings_for = partial(_settings_for, modes, photons, vector)
    parts = [(_FIDELITY_SHARE, settings_for(None, None, progress=progress))]
    if passed is not None:
        parts.append((_LOSS_SHARE, _diagonal_settings(1 / passed[None])))
    if target.parties and target.sector_thresholds:
        parties, sector_photons = tuple(map(tuple, target.parties)), target.main_sector.photons
        overlap = settings_for(parties, sector_photons, progress=within(progress, "main sector"))
        parts.append((_OVERLAP_SHARE, overlap))
        with_second = np.isin(np.arange(modes), parties[1])
        if passed is None:
            parts.append((_WEIGHT_SHARE, _diagonal_settings(with_second[None] * 1.0)))
        else:
            # With the setting above, these span the N-th powers of any mixture of the parties.
            factors = np.linspace(-1, 1, photons + 1)[:-1, None]
            diagonals = np.where(with_second, factors, 1) / passed
            parts.append((_LOSS_SHARE, _diagonal_settings(diagonals)))
    effects = np.concatenate([found.effects for _, found in parts])
    shares = np.concatenate([share * found.shares for share, found in parts])
    shares = np.maximum(shares, _MIN_SHARE * shares.mean())
    numbers = np.rint((1 + to_real(effects)) * _UNIT).astype(np.int64)
    labels = np.column_stack([np.arange(len(numbers)), numbers])
    return replace(from_labels(target.modes, target.photons, labels), share=shares / shares.mean())


@cached_search(32)
def _settings_for(
    modes: int,
    photons: int,
    vector: tuple[complex, ...],
    parties: tuple[tuple[int, ...], ...] | None,
    sector_photons: tuple[int, int] | None,
    *,
    progress: StageProgress,
) -> Measurements:
    """Settings for the fidelity with `vector`, or for that in the sector `sector_photons`.

    A sector's fidelity is the ratio overlap / weight. To first order, its error is that of the
    linear figure overlap - DESIGN_FIDELITY * weight.
    """
    own = OwnModes.of(PureTarget(modes, photons, np.array(vector)), parties)
    row = own.target.rows[FIDELITY]
    if sector_photons is not None:
        overlap, weight = own.target.sector_rows(own.target.sectors[sector_photons[0]])
        row = overlap - DESIGN_FIDELITY * weight
    with one_thread():
        return search(own, row, progress)


def _diagonal_settings(diagonals: Array) -> Measurements:
    """Settings E_B = (D - min D) / (max D - min D) that give <D>, for diagonals D (settings, M)."""
    to_b = (diagonals - diagonals.min(axis=1, keepdims=True)) / np.ptp(diagonals, axis=1)[:, None]
    return Measurements(to_b[:, None] * np.eye(to_b.shape[1]), np.ones(len(to_b)) / len(to_b))


def from_labels(modes: int, photons: int, labels: Array) -> Schedule:
    """Equal shares for `labels` (configurations, `label_names`), with N `photons` in M `modes`.

    Each row holds E_B = Q diag(sin^2(phases / 2)) Q^dagger.
    """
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


def _from_table(table: Table, request: Request, _has_norm: bool) -> Schedule:
    names = label_names(request.modes)
    if table.has(f"b{request.modes**2}"):
        raise InputError(f"{table.path}: its settings are for more than {request.modes} modes")
    table.find_decimal_mark([*names, "count"] if table.has("count") else names)
    first_row: dict[int, int] = {}
    labels = list(zip(*map(table.whole_numbers, names), strict=True))
    for row, label in enumerate(labels):
        earlier = first_row.setdefault(label[0], row)
        if labels[earlier] != label:
            raise table.error(
                row, f"setting {label[0]} has another matrix in line {table.lines[earlier]}"
            )
    if len(first_row) > MAX_CONFIGURATIONS:
        raise InputError(f"{table.path}: more than {MAX_CONFIGURATIONS:,} configurations")
    distinct = np.array(sorted(labels[row] for row in first_row.values()))
    try:
        return from_labels(request.modes, request.photons, distinct)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from error


def _build(request: Request) -> Schedule:
    target = request.pure_target()
    assert target is not None, "an experiment that certifies is checked for a pure target"
    return certify(target, request.passed, request.progress)


def _refuse_table_alone(table: Table) -> None:
    if table.has("setting") and table.has("b0"):
        raise InputError(f"{table.path}: its target is not in the table; add --experiment FILE")


CERTIFY = ScheduleKind(
    name="certify",
    build=_build,
    certifies=True,
    for_target=True,
    compared_for=("state",),
    column_rank=_refuse_table_alone,
    from_table=_from_table,
)
