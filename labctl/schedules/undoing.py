"""Settings that undo unequal losses at the chip's inputs.

A configuration measures H = E_A - E_B. If the inputs have the power transmissions S = D^2, a
diagonal matrix, it measures D H D instead. So the chip is set to c D^-1 H D^-1 + t, where the
contrast c and the offset t bring the eigenvalues within [-1, 1]. With the losses included,

    E_A + E_B = S,   E_A - E_B = c H + t S

and the counts give <H> / <S> of the state before the losses. One more configuration gives the
normalisation ("norm") 1 / <S>.

The direct schedule has no such freedom. It attenuates its better inputs to match the worst.

A count table names such a run by its losses alone, so these settings must never change.
"""

from dataclasses import replace

import numpy as np

from labctl.physics.fock import Array, dagger
from labctl.physics.linear_algebra import row_space
from labctl.schedules.schedule import MDB_PER_DECADE, Schedule

# 30 dB. A larger loss is undone only this far, since the contrast falls with the transmission.
MAX_LOSS_MDB = 30_000
# A smaller difference between the inputs is within what a calibration can tell.
_MIN_LOSS_MDB = 20
# Real couplers cannot send all of a mode to one bucket, so no setting asks for more than this.
_MAX_EIGENVALUE = 0.98


def can_undo(schedule: Schedule) -> bool:
    """Whether `undoing_losses` applies. `certify` has its own way, and Fock states need none."""
    return not (schedule.kind.certifies or schedule.kind.for_fock_state)


def undoing_losses(schedule: Schedule, passed: Array | None) -> Schedule:
    """`schedule` for inputs with the relative transmissions `passed` (M,), if those differ."""
    if passed is None or not can_undo(schedule):
        return schedule
    loss_mdb = np.rint(MDB_PER_DECADE * np.log10(passed.max() / passed)).astype(np.int64)
    if loss_mdb.max() < _MIN_LOSS_MDB:
        return schedule
    return with_undone(schedule, np.minimum(loss_mdb, MAX_LOSS_MDB))


def with_undone(schedule: Schedule, loss_mdb: Array) -> Schedule:
    """`schedule` for inputs with the losses `loss_mdb` (M,), in thousandths of a dB.

    With lo and hi the extreme eigenvalues of H and of D^-1 H D^-1 together,

        c = 2 _MAX_EIGENVALUE / (hi - lo),   t = -c (hi + lo) / 2,   cos(phases) = c eig(H) + t
    """
    if schedule.is_direct:
        return replace(schedule, undone_mdb=loss_mdb)
    passed = 10.0 ** (-loss_mdb / MDB_PER_DECADE)
    eigenvalues = np.cos(schedule.phases)
    if has_traceless_observables(schedule):
        # The rest of H is a multiple of the identity, which these observables do not need.
        eigenvalues -= eigenvalues.mean(axis=1, keepdims=True)
    schedule, eigenvalues = _with_norm(schedule, eigenvalues, passed - passed.mean())
    bases = schedule.bases[schedule.family]
    compensated = (bases * eigenvalues[:, None]) @ dagger(bases) / np.sqrt(np.outer(passed, passed))
    spectra = np.hstack([np.linalg.eigvalsh(compensated), eigenvalues])
    lowest, highest = spectra.min(axis=1), spectra.max(axis=1)
    has_range = highest - lowest > 1e-9
    width = np.where(has_range, highest - lowest, 1)
    contrast = np.where(has_range, 2 * _MAX_EIGENVALUE / width, 0.0)
    offsets = -contrast * (highest + lowest) / 2
    phases = np.arccos(contrast[:, None] * eigenvalues + offsets[:, None])
    return replace(schedule, phases=phases, undone_mdb=loss_mdb, offsets=offsets)


def has_traceless_observables(schedule: Schedule) -> bool:
    """Whether every observable but the identity has the trace 0, as each L(k, l) has."""
    traces = np.abs(np.trace(schedule.observables, axis1=1, axis2=2))
    if schedule.gives_operators:
        traces = traces[1:]  # L(0, 0) is the identity.
    return bool(np.all(traces < 1e-9))


def norm_label(schedule: Schedule) -> Array:
    """The label of the configuration for the norm, in a schedule that does not have it yet.

    Unless its kind names one, the schedule gains a label that it has no other use for.
    """
    if schedule.kind.norm_label is not None:
        return schedule.kind.norm_label(schedule.modes)
    label = np.zeros(len(schedule.label_names), dtype=int)
    if schedule.label_names[0] != "k":
        label[0] = schedule.labels[:, 0].max() + 1
    return label


def _with_norm(schedule: Schedule, eigenvalues: Array, imbalance: Array) -> tuple[Schedule, Array]:
    """`schedule` and the `eigenvalues` of its H, with the norm's configuration as a last family.

    Its H is diag(`imbalance`) = S - mean(S). It replaces any configuration that has its label.
    """
    label, identity = norm_label(schedule), np.eye(schedule.modes)[None]
    (repeats,) = np.nonzero((schedule.labels == label).all(axis=1))
    place = repeats[0] if len(repeats) else len(schedule)

    def placed(values: Array, value: Array | float) -> Array:
        return np.concatenate([values[:place], [value], values[place + 1 :]])

    with_norm = replace(
        schedule,
        labels=placed(schedule.labels, label),
        family=placed(schedule.family, len(schedule.bases)),
        share=placed(schedule.share, 1.0),
        bases=np.concatenate([schedule.bases, identity]),
        frames=np.concatenate([schedule.frames, identity]),
    )
    return with_norm, placed(eigenvalues, imbalance)


def fits_family_model(schedule: Schedule) -> bool:
    """Whether each family's counts are those of a chip with equal inputs, for some state.

    S then plays the part of the identity. That fails if the H of a family add up to the identity
    too, as they do for an observable with a trace and only two eigenvalues.
    """
    if schedule.offsets is None or has_traceless_observables(schedule):
        return True
    eigenvalues = np.cos(schedule.phases) - schedule.offsets[:, None]
    ones = np.ones(schedule.modes)
    for family in range(len(schedule.bases) - 1):
        span = row_space(eigenvalues[schedule.family == family])
        if np.linalg.norm(ones - span @ ones @ span) < 1e-6:
            return False
    return True


def norm_weights(schedule: Schedule) -> tuple[int, Array]:
    """The configuration for the norm, and the weights (outcomes,) whose mean there is 1 / <S>.

    If a E_A + b E_B is the identity in front of the losses, the weights are a^n_a b^n_b.
    """
    (place,) = np.flatnonzero(schedule.family == len(schedule.bases) - 1)
    to_b = (1 - np.diag(schedule.compensated_observables(slice(place, place + 1))[0]).real) / 2
    effects = np.column_stack([1 - to_b, to_b])
    factors = np.linalg.lstsq(effects, 1 / schedule.passed, rcond=None)[0]
    return int(place), np.prod(factors**schedule.outcomes, axis=1)
