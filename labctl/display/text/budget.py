"""The error budget and the photon source's figures, as rows of text."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from labctl.display.text.determined import determined_part
from labctl.display.text.words import with_error
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.analysis.source_report import SIGNIFICANT
from labctl.reconstruct.errors.budget import CAUSES, REMEDIES
from labctl.reconstruct.result import Source
from labctl.schedules.table import certifies

# `with_error` has at most six decimals, so a smaller error would keep one digit or none.
_MIN_FIXED_POINT_ERROR = 5e-6
# An error under this fraction of the largest is rounding, as on the diagonal's imaginary part.
_NEGLIGIBLE_ERROR = 1e-6
_REMEDY_COLUMN = "to lower it"


class BudgetTable(NamedTuple):
    """A row for each cause with what would lower it, and one for their total."""

    title: str
    header: list[str]
    rows: list[list[str]]

    @property
    def has_remedies(self) -> bool:
        """Whether the last column is prose. A scan's budget has only numbers."""
        return self.header[-1] == _REMEDY_COLUMN


def budget_tables(result: Result) -> list[BudgetTable]:
    """The budgets of the state fidelity, if it is determined, and of the measured values."""
    budgets = {}
    if "state_fidelity" not in result.undetermined:
        stds = result.state_fidelity_budget or {}
        budgets["the state fidelity"] = {cause: np.array([std]) for cause, std in stds.items()}
    if not certifies(result.schedule):
        what = "an expectation value" if result.rho_hw is None else "an entry of rho_HW"
        budgets[what] = determined_part(result).error_budget or {}
    tables = (_budget_table(what, budget) for what, budget in budgets.items() if budget)
    return [table for table in tables if table is not None]


def _budget_table(what: str, budget: Mapping[str, Array]) -> BudgetTable | None:
    """The table for `what`, or None if it has no error.

    With s (causes, values) the standard deviations, a real and an imaginary part being two values,

        total_v = sqrt(sum_c s_cv^2),   share_c = sum_v s_cv^2 / sum_v total_v^2
    """
    errors = np.array([np.append(each.real, each.imag) for each in budget.values()])
    total = np.linalg.norm(errors, axis=0)
    has_error = total > _NEGLIGIBLE_ERROR * np.nanmax(total, initial=0)
    if not has_error.any():
        return None
    errors, total = errors[:, has_error], total[has_error]
    digits = int(np.clip(2 - np.floor(np.log10(total.max())), 3, 12))
    size_names = ["rms", "largest"] if len(total) > 1 else ["error"]

    def row(name: str, part: Array, remedy: str) -> list[str]:
        sizes = [np.sqrt(np.mean(part**2)), part.max()][: len(size_names)]
        share = 100 * np.sum(part**2) / np.sum(total**2)
        return [name, *(f"{size:.{digits}f}" for size in sizes), f"{share:.1f} %", remedy]

    rows = [
        row(CAUSES.get(cause, cause), part, REMEDIES.get(cause, ""))
        for cause, part in zip(budget, errors, strict=True)
    ]
    return BudgetTable(
        f"Error budget: one standard deviation of {what}",
        ["cause", *size_names, "share of the variance", _REMEDY_COLUMN],
        [*rows, row("total", total, "")],
    )


def source_facts(result: Result) -> dict[str, str]:
    """What the run says about its source, by name."""
    if (source := result.source) is None:
        return {}
    facts = {"transmission": f"{100 * source.transmission:.3g} %, from the source to a click"}
    if source.kind or source.false_share > SIGNIFICANT * source.false_share_std:
        facts |= _surplus_facts(source, result.photons)
    else:
        upper_bound = max(source.false_share, 0) + SIGNIFICANT * source.false_share_std
        percent = max(math.ceil(1e4 * upper_bound), 1) / 100
        facts["surplus photons"] = f"none to be seen; under {percent:.2f} % of the events"
    if source.accidental_share is not None:
        facts["accidentals"] = f"{100 * source.accidental_share:.2f} % of the events"
    return facts


def _surplus_facts(source: Source, photons: int) -> dict[str, str]:
    facts = {}
    if source.pair_probability is not None:
        facts["pair probability"] = _probability_text(
            source.pair_probability, source.pair_probability_std
        )
    if source.g2 is not None and photons > 1:
        names = {"heralded": "heralded g2", None: "g2, if the source is a dot"}
        facts[names.get(source.kind, "g2")] = _probability_text(source.g2, source.g2_std)
    share = f"{100 * source.false_share:.2f} +- {100 * source.false_share_std:.2f} % of the events"
    done = f"taken out, as for the kind {source.kind}" if source.kind else "not taken out"
    return facts | {"surplus photons": f"{share}; {done}"}


def _probability_text(value: float, std: float | None) -> str:
    if std and std < _MIN_FIXED_POINT_ERROR:
        return f"{value:.3g} +- {std:.2g}"
    return with_error(value, std)
