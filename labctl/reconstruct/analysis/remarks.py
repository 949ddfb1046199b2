"""What a result says about its own method: what it assumes, and what it leaves out."""

import numpy as np

from labctl.errors import first_few
from labctl.reconstruct.analysis.miscounting import misread_notes
from labctl.reconstruct.data import Data, Options
from labctl.reconstruct.errors.budget import CHIP_CAUSES
from labctl.reconstruct.estimate import Estimate, Suspect
from labctl.reconstruct.estimators import visible_mle
from labctl.reconstruct.estimators.table import ESTIMATORS, what_default_leaves_out

# Stored results are known by this start of a warning, so it must not change.
DO_NOT_QUOTE = "Do not quote this result"


def notes_on(data: Data, name: str, options: Options, estimate: Estimate) -> list[str]:
    """The notes on an `estimate` that the estimator `name` made from `data` with `options`."""
    notes, schedule, estimator = [], data.schedule, ESTIMATORS[name]
    if options.samples:
        notes.append(_what_error_bars_cover(data, name, estimate))
    if options.samples and options.efficiency_std:
        notes[0] += f" They include an error of {options.efficiency_std:g} on each efficiency."
    if estimator.assumes_identical:
        rank = f", and a state of rank {estimate.rank}" if estimate.rank else ""
        notes.append(f"{name} assumes identical photons{rank}.")
    if data.has_transfers and estimator.uses_transfers and (reason := visible_mle.obstacle(data)):
        notes.append(
            f"visible-mle is not available: {reason}. So this result leaves out partly "
            "distinguishable photons."
        )
    if options.buckets_only and not data.is_merged:
        notes.append(
            "This is what two buckets alone show: only the number of clicks in each bucket was "
            "used, not which detectors fired."
        )
    if estimate.rho_fock is not None and not schedule.gives_rho_hw:
        notes.append(
            f"N = {schedule.photons} and M = {schedule.modes} share a factor, so the <L(k,l)> give "
            "no rho_HW. The general one is summed over the orbits of the whole state."
        )
    elif schedule.gives_operators and not schedule.gives_rho_hw:
        notes.append(
            f"There is no rho_HW, because N = {schedule.photons} and M = {schedule.modes} share a "
            "factor: the <L(k,l)> are then not those of an M x M matrix."
        )
    notes += misread_notes(data)
    if missing := int(np.sum(data.totals == 0)):
        notes.append(f"{missing} of {len(schedule)} configurations have no events.")
    return notes + estimate.notes


def method_warnings(data: Data, name: str) -> list[str]:
    """A warning if the estimator `name` ignores the run's wiring or the chip's flaws."""
    found, estimator = [], ESTIMATORS[name]
    if reason := what_default_leaves_out(data):
        found.append(f"{DO_NOT_QUOTE}: labctl cannot analyse it correctly, as {reason}.")
    if data.schedule.goal == "state" and data.has_transfers and not estimator.uses_transfers:
        found.append(
            f"This certificate takes the chip as perfect: {name} does not use the calibration's "
            "matrices, and the bound does not cover the chip's flaws."
        )
    elif not (data.is_merged or estimator.follows_wiring):
        advice = "" if reason else " visible-mle does."
        found.append(
            f"Wrong wiring: {name} takes each bucket's light as merged, but here each detector "
            "watches one output. It does not allow for how often two photons meet on one detector, "
            f"which can put the result off by many error bars.{advice}"
        )
    return found


def estimator_suspects(data: Data, name: str) -> list[Suspect]:
    """The assumption of the estimator `name` that could explain a bad fit, if there is one."""
    estimator = ESTIMATORS[name]
    if not data.is_merged:
        return [Suspect("wiring", f"{name} takes detectors on single outputs as merged")]
    if data.has_transfers and not estimator.uses_transfers:
        finding = f"{name} takes the chip as perfect"
        if not visible_mle.obstacle(data):
            finding += ". visible-mle allows for its flaws"
        return [Suspect("estimator", finding)]
    if estimator.assumes_identical:
        finding = (
            f"partly distinguishable photons or too low a rank, which {name} rules out. Try "
            "visible-mle or counts-mle"
        )
        return [Suspect("estimator", finding)]
    return []


def _what_error_bars_cover(data: Data, name: str, estimate: Estimate) -> str:
    chip, left_out, remedy = data.systematics.chip, [], ""
    if not CHIP_CAUSES & set(estimate.causes):
        left_out.append("errors of the chip")
        if chip and not chip.is_assessed and ESTIMATORS[name].fits_bench_errors:
            remedy = " This calibration has no uncertainty; `labctl calibrate` measures one."
    if "efficiencies" not in estimate.causes:
        left_out.append("errors of the efficiencies")
    if any(bucket.readout and bucket.readout_std is None for bucket in data.buckets):
        left_out.append("errors of the readout (give `readout_std`)")
    if "surplus_photons" not in estimate.causes:
        left_out.append("surplus photons")
    said = "Error bars are one standard deviation, of the causes in the error budget."
    if left_out:
        said += f" It leaves out {first_few(left_out)}.{remedy}"
    return said
