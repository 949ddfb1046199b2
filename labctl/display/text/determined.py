"""A result as people are shown it: without the numbers that unknown input phases leave open."""

from typing import Any

import numpy as np

from labctl.reconstruct import Result

UNDETERMINED = "undetermined"
_OPEN = complex(np.nan, np.nan)


def determined_part(result: Result) -> Result:
    """`result` with NaN for each undetermined entry, and the diagonal's own error bars.

    What those have beyond the bars of the fit is the cause "spread" of its budget.
    """
    if not result.undetermined:
        return result
    shown: dict[str, Any] = {}
    widening = result.fit.diagonal_widening
    for name in ("rho_hw", "rho_hw_general", "rho_fock", "operators"):
        if (values := getattr(result, name)) is None:
            continue
        rows, columns = np.indices(values.shape)
        # The operators with k = 0 are diagonal.
        known = rows == 0 if name == "operators" else rows == columns
        shown[name] = np.where(known, values, _OPEN)
        if (errors := getattr(result, f"{name}_std")) is not None:
            shown[f"{name}_std"] = np.where(known, widening * errors, _OPEN)
    budget = result.error_budget or {}
    if (main := shown.get("rho_hw_std", shown.get("operators_std"))) is not None:
        budget = {cause: np.where(np.isnan(main), _OPEN, x) for cause, x in budget.items()}
        if widening > 1:
            budget["spread"] = main * np.sqrt(1 - widening**-2)
    shown |= {"error_budget": budget, "raw": None}
    if result.expectations:
        shown["expectations"] = {
            name: each if each.determined else each.model_copy(update={"value": _OPEN})
            for name, each in result.expectations.items()
        }
    return result.model_copy(update=shown)
