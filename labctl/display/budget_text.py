"""The error budget and the source, as rows of text."""

import numpy as np

from labctl.display.determined import determined_part
from labctl.display.words import with_error
from labctl.physics.fock import Array
from labctl.reconstruct import Result
from labctl.reconstruct.budget import CAUSES


def budget_header(result: Result) -> list[str]:
    """The columns of `budget_rows`."""
    sizes = ["error"] if result.schedule == "certify" else ["rms", "largest"]
    return ["cause", *sizes, "share of the variance"]


def budget_title(result: Result) -> str:
    """What the budget is for."""
    what = "an expectation value" if result.rho_hw is None else "an entry of rho_HW"
    if result.schedule == "certify":
        what = "the state fidelity"
    return f"Error budget: one standard deviation of {what}"


def budget_rows(result: Result) -> list[list[str]]:
    """A row for each cause, and their total. Real and imaginary parts count as values apart."""
    budget = determined_part(result).error_budget
    if not budget:
        return []
    errors = np.array([_parts(each) for each in budget.values()])
    total = np.linalg.norm(errors, axis=0)
    # Such a part is fixed by the mathematics, as the imaginary part of the diagonal is.
    free = total > 1e-6 * np.nanmax(total, initial=0)
    if not free.any():
        return []
    digits = int(np.clip(2 - np.floor(np.log10(total[free].max())), 3, 12))
    names = [CAUSES.get(cause, cause) for cause in budget]
    return [
        [
            name,
            f"{np.sqrt(np.mean(each**2)):.{digits}f}",
            *([] if result.schedule == "certify" else [f"{each.max():.{digits}f}"]),
            f"{100 * np.sum(each**2) / np.sum(total[free] ** 2):.1f} %",
        ]
        for name, each in zip([*names, "total"], [*errors[:, free], total[free]], strict=True)
    ]


def _parts(values: Array) -> Array:
    return np.append(values.real, values.imag)


def source_facts(result: Result) -> dict[str, str]:
    """What the run says about its source, by name."""
    if (source := result.source) is None:
        return {}
    facts = {"transmission": f"{100 * source.transmission:.3g} %, from the source to a click"}
    if source.pair_probability is not None:
        facts["pair probability"] = with_error(source.pair_probability, source.pair_probability_std)
    if source.g2 is not None and result.photons > 1:
        name = {"heralded": "heralded g2", None: "g2, if the source is a dot"}.get(
            source.kind, "g2"
        )
        facts[name] = with_error(source.g2, source.g2_std)
    share = f"{100 * source.false_share:.2f} +- {100 * source.false_share_std:.2f} % of the events"
    done = f"taken out, as for the kind {source.kind}" if source.kind else "not taken out"
    facts["surplus photons"] = f"{share}; {done}"
    if source.accidental_share is not None:
        facts["accidentals"] = f"{100 * source.accidental_share:.2f} % of the events"
    return facts
