"""What a result says about its own method: what it assumes, and what it leaves out."""

import numpy as np

from labctl.reconstruct import visible_mle
from labctl.reconstruct.data import Data, Estimate, Options
from labctl.reconstruct.estimators import ESTIMATORS

_INPUT_LOSS_NOTED_DB = 0.1


def notes_on(data: Data, name: str, options: Options, estimate: Estimate) -> list[str]:
    """How to read the result of the estimator `name`."""
    notes, schedule, estimator = [], data.schedule, ESTIMATORS[name]
    if options.samples:
        notes.append(_what_error_bars_cover(name, options))
    if estimator.assumes_identical:
        rank = f", and a state of rank {estimate.rank}" if estimate.rank else ""
        notes.append(f"{name} assumes identical photons{rank}.")
    if data.has_transfers and not estimator.uses_transfers:
        spread = _input_loss_spread_db(data)
        if spread > _INPUT_LOSS_NOTED_DB:
            notes.append(
                f"The chip's inputs differ in loss by {spread:.2g} dB. This is the state behind "
                f"those losses; {_better_estimator(data)} takes them out."
            )
    if data.has_transfers and (reason := visible_mle.obstacle(data)):
        left_out = "partly distinguishable photons"
        if not estimator.uses_transfers:
            left_out = "the flaws and input losses of the chip, although its calibration has them"
        notes.append(
            f"visible-mle is not available: {reason}. So this result leaves out {left_out}."
        )
    if options.buckets_only and not data.is_merged:
        notes.append(
            "This is what two buckets alone show: only the number of clicks in each bucket was "
            "used, not which detectors fired."
        )
    if estimate.rho_fock is not None and not estimator.assumes_identical:
        notes.append(
            "rho in the Fock basis is the part of the state in which the photons are identical. "
            f"Its trace is {np.trace(estimate.rho_fock).real:.4f}."
        )
    if schedule.goal != "values" and not schedule.gives_rho_hw:
        notes.append(
            f"There is no rho_HW, because N = {schedule.photons} and M = {schedule.modes} share a "
            "factor: the <L(k,l)> are then not those of an M x M matrix."
        )
    if missing := int(np.sum(data.totals == 0)):
        notes.append(f"{missing} of {len(schedule)} configurations have no events.")
    return notes + estimate.notes


def wiring_warnings(data: Data, name: str) -> list[str]:
    """A warning if the estimator takes the detectors for something that they are not."""
    if data.is_merged or ESTIMATORS[name].follows_wiring:
        return []
    reason = visible_mle.obstacle(data)
    advice = f"visible-mle would, but {reason}" if reason else "visible-mle does"
    return [
        f"Wrong wiring: {name} takes each bucket's light as merged, but here each detector watches "
        "one output. It does not allow for how often two photons meet on one detector, which can "
        f"put the result off by many error bars. {advice}."
    ]


def _what_error_bars_cover(name: str, options: Options) -> str:
    covered, left = ["shot noise"], "the detector description, the chip or the source"
    if ESTIMATORS[name].follows_wiring:
        covered.append("what the schedule leaves open of the state")
    if options.efficiency_std:
        covered.append(f"an error of {options.efficiency_std:g} on each efficiency")
        left = "the chip or the source"
    return (
        f"Error bars are one standard deviation. They cover {' and '.join(covered)}, "
        f"not errors in {left}."
    )


def _input_loss_spread_db(data: Data) -> float:
    assert data.effects is not None
    passed = np.diagonal(data.effects[data.totals > 0].sum(axis=(0, 1))).real
    return float(10 * np.log10(passed.max() / passed.min()))


def _better_estimator(data: Data) -> str:
    return "fock-mle" if visible_mle.obstacle(data) else "visible-mle"
