"""Unequal losses at the chip's inputs that a run's settings do not undo."""

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.data import Data
from labctl.reconstruct.errors.plane import for_any_state
from labctl.reconstruct.estimate import Shift
from labctl.reconstruct.estimators.table import ESTIMATORS

_NOTED_DB = 0.1
# What the losses leave open is worth a warning if it has this share of the variance.
_NOTED_SHARE = 0.1


def _left_db(data: Data) -> Array | None:
    """The loss (M,) that is left at each input, if it filters the state enough to matter.

    A certificate has its own account of the losses.
    """
    schedule = data.schedule
    is_fock_state = data.systematics.prepared_modes is not None or schedule.kind.for_fock_state
    if data.effects is None or is_fock_state or schedule.goal == "state":
        return None
    passed = np.diagonal(data.effects[data.totals > 0].sum(axis=(0, 1))).real
    left_db = -10 * np.log10(np.maximum(passed / passed.max(), 1e-3) / schedule.passed)
    return np.asarray(left_db) if np.ptp(left_db) > _NOTED_DB else None


def losses_left(data: Data) -> str | None:
    """The sentence that opens each warning about those losses, if the run has any."""
    if (left_db := _left_db(data)) is None:
        return None
    return (
        f"Unequal inputs: the chip's inputs differ in loss by {np.ptp(left_db):.2g} dB, which "
        "this run's settings do not undo."
    )


def errors_of_ignoring(data: Data) -> list[Shift]:
    """The errors of an estimator that gives the state behind those losses."""
    if (left_db := _left_db(data)) is None:
        return []
    return for_any_state(data.schedule, "input_losses", float(np.std(left_db, ddof=1)))


def loss_warnings(data: Data, name: str, variances: dict[str, Array]) -> list[str]:
    """Name those losses, unless the estimator `name` has all but taken them out."""
    if (cause := losses_left(data)) is None:
        return []
    estimator = ESTIMATORS[name]
    if not estimator.uses_transfers:
        effect = f"{name} gives the state behind them, and the error bars allow for the difference"
    elif estimator.fits_bench_errors and _share_left_open(variances) > _NOTED_SHARE:
        effect = (
            "The counts then leave part of the state open. The error bars allow for that, and "
            "more events will not lower it"
        )
    elif estimator.assumes_identical and data.schedule.goal != "fock":
        effect = (
            f"The counts then leave part of the state open, which {name} leaves out of its bars"
        )
    else:
        return []
    remedy = "A new run undoes them, unless its experiment has undo_input_losses = false."
    if data.schedule.is_direct:
        remedy += f" This schedule needs a chip of {2 * data.schedule.modes} modes for that."
    return [f"{cause} {effect}. {remedy}"]


def _share_left_open(variances: dict[str, Array]) -> float:
    """It is taken as all of the variance if there is no budget."""
    totals = {cause: np.sum(each.real + each.imag) for cause, each in variances.items()}
    return float(totals["schedule"] / sum(totals.values())) if "schedule" in totals else 1.0
