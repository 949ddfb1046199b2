"""The estimators, and what each can do."""

from collections.abc import Callable
from dataclasses import dataclass

from labctl.errors import InputError
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.estimate import Estimate
from labctl.reconstruct.estimators import visible_mle
from labctl.reconstruct.estimators.counts_mle import counts_mle
from labctl.reconstruct.estimators.fock_mle import fock_mle
from labctl.reconstruct.estimators.linear import linear
from labctl.reconstruct.estimators.parity_mle import parity_mle, require_parities
from labctl.reconstruct.fitting.fock_model import require_size
from labctl.schedules import Schedule
from labctl.schedules.undoing import fits_family_model


@dataclass(frozen=True)
class Estimator:
    """One way from counts to a state.

    Attributes:
        fit: The estimator itself.
        require_suitable: Raises `InputError` for a run that it cannot take, whatever the counts.
        gives_whole_state: Whether it can analyse the full schedule.
        certifies: Whether it can analyse the certify schedule.
        assumes_identical: Whether it takes the photons as identical. It then has a rank.
        uses_transfers: Whether it uses the calibrated matrices, and so corrects for input losses.
        follows_wiring: Whether it is right for a detector on each output.
        fits_bench_errors: Whether it has the errors of chip and detectors as parameters of its own.
    """

    fit: Callable[[Data, Options], Estimate]
    require_suitable: Callable[[Data], None] = lambda _: None
    gives_whole_state: bool = False
    certifies: bool = False
    assumes_identical: bool = False
    uses_transfers: bool = False
    follows_wiring: bool = False
    fits_bench_errors: bool = False


ESTIMATORS = {
    "linear": Estimator(linear, certifies=True),
    "parity-mle": Estimator(parity_mle, require_parities),
    "counts-mle": Estimator(counts_mle),
    "fock-mle": Estimator(
        fock_mle,
        lambda data: require_size(data.schedule),
        gives_whole_state=True,
        assumes_identical=True,
        uses_transfers=True,
    ),
    "visible-mle": Estimator(
        visible_mle.visible_mle,
        visible_mle.require_suitable,
        gives_whole_state=True,
        certifies=True,
        uses_transfers=True,
        follows_wiring=True,
        fits_bench_errors=True,
    ),
}


def choose_estimator(estimator: str | None, data: Data, rank: int | str = "free") -> str:
    """The name of `estimator`, or of the default for `data` if it is None.

    Raises `InputError` if it does not suit the run or the `rank`. The counts play no part.
    """
    name = (estimator or _default(data, rank)).lower()
    if name not in ESTIMATORS:
        raise InputError(f"no estimator is named {name!r}; choose from {', '.join(ESTIMATORS)}")
    chosen = ESTIMATORS[name]
    if name not in (able := _able_to_analyse(data.schedule)):
        raise InputError(
            f"the {data.schedule.name} schedule can be analysed only with {' or '.join(able)}"
        )
    if rank != "free" and not chosen.assumes_identical:
        raise InputError("only fock-mle has a rank")
    if data.schedule.goal == "state" and not (data.is_merged or chosen.follows_wiring):
        message = "with a detector on each output, only visible-mle can certify a state"
        if reason := visible_mle.obstacle(data):
            message += f", and {reason}"
        raise InputError(message)
    if not (chosen.uses_transfers or fits_family_model(data.schedule)):
        raise InputError(
            f"{name} cannot analyse settings that undo input losses for an operator with only two "
            "eigenvalues. Use visible-mle or fock-mle, or measure with undo_input_losses = false"
        )
    chosen.require_suitable(data)
    return name


def what_default_leaves_out(data: Data) -> str | None:
    """Why no estimator can be right for this run, if none can. The counts play no part."""
    default = ESTIMATORS[_default(data, "free")]
    if not (data.is_merged or default.follows_wiring):
        left_out = "how often two photons meet on one detector"
    elif data.has_transfers and not default.uses_transfers:
        left_out = "the flaws of the chip"
    else:
        return None
    return f"only visible-mle allows for {left_out}, and {visible_mle.obstacle(data)}"


def _able_to_analyse(schedule: Schedule) -> list[str]:
    return [
        name
        for name, each in ESTIMATORS.items()
        if {"fock": each.gives_whole_state, "state": each.certifies}.get(schedule.goal, True)
    ]


def _default(data: Data, rank: int | str) -> str:
    knows_losses = data.has_transfers or not fits_family_model(data.schedule)
    if knows_losses and rank == "free" and visible_mle.obstacle(data) is None:
        return "visible-mle"
    return {"fock": "fock-mle", "state": "linear"}.get(data.schedule.goal, "counts-mle")
