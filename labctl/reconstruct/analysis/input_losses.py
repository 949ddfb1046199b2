"""Unequal losses at the chip's inputs that a run's settings do not undo."""

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.data import Data
from labctl.reconstruct.errors.plane import for_any_state
from labctl.reconstruct.estimate import Shift
from labctl.reconstruct.estimators.table import ESTIMATORS

# Inputs that differ by less than this, about 2 % in power, are taken as equal.
_NEGLIGIBLE_DB = 0.1
# The part of the state that the losses leave undetermined gets a warning above this share of the
# variance. At this share it widens the error bars by about 5 %.
_WARNING_SHARE = 0.1


def _residual_loss_db(data: Data) -> Array | None:
    """The loss (M,) in dB that the settings leave at each input, or None if it does not matter.

    loss_m = -10 log10(t_m / max t / u_m), for the calibrated transmission t and the transmission u
    that the settings undo. Losses do not change a Fock state, and a certificate allows for them.
    """
    schedule = data.schedule
    is_fock_state = data.systematics.prepared_modes is not None or schedule.kind.for_fock_state
    if data.effects is None or is_fock_state or schedule.goal == "state":
        return None
    passed = np.diagonal(data.effects[data.totals > 0].sum(axis=(0, 1))).real
    loss_db = -10 * np.log10(np.maximum(passed / passed.max(), 1e-3) / schedule.passed)
    return np.asarray(loss_db) if np.ptp(loss_db) > _NEGLIGIBLE_DB else None


def unequal_inputs_warning(data: Data) -> str | None:
    """The sentence that opens each warning about those losses, if the run has any."""
    if (loss_db := _residual_loss_db(data)) is None:
        return None
    return (
        f"Unequal inputs: the chip's inputs differ in loss by {np.ptp(loss_db):.2g} dB, which "
        "this run's settings do not undo."
    )


def errors_of_ignoring(data: Data) -> list[Shift]:
    """The shifts for an estimator that ignores those losses, and so gives the state after them."""
    if (loss_db := _residual_loss_db(data)) is None:
        return []
    return for_any_state(data.schedule, "input_losses", float(np.std(loss_db, ddof=1)))


def loss_warnings(data: Data, name: str, variances: dict[str, Array]) -> list[str]:
    """A warning about the losses left in `data`, unless the estimator `name` corrects for them.

    `variances` has each cause's variance of the result.
    """
    if (cause := unequal_inputs_warning(data)) is None:
        return []
    estimator = ESTIMATORS[name]
    if not estimator.uses_transfers:
        effect = f"{name} gives the state behind them, and the error bars allow for the difference"
    elif estimator.fits_bench_errors and _share_left_open(variances) > _WARNING_SHARE:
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
    if data.systematics.is_processor:
        remedy += " On a processor, unequal outputs within a bucket do this too, and those stay."
    return [f"{cause} {effect}. {remedy}"]


def _share_left_open(variances: dict[str, Array]) -> float:
    """The share of the variance that the cause "schedule" has, or 1 if there is no budget."""
    totals = {cause: np.sum(each.real + each.imag) for cause, each in variances.items()}
    return float(totals["schedule"] / sum(totals.values())) if "schedule" in totals else 1.0
