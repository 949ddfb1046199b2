"""What a result leaves undetermined, for its settings or for unknown input phases."""

from typing import Any

import numpy as np

from labctl.physics import hw
from labctl.reconstruct import Result

UNDETERMINED = "undetermined"
_NAN = complex(np.nan, np.nan)
_LABELS = {
    "rho_hw": "rho_HW",
    "state_fidelity": "state fidelity",
    "mode_entanglement": "mode entanglement",
    "sector_fidelity": "entanglement within the sector",
    "sector_weight": "share of the events in the sector",
}


def lacks_phases(result: Result) -> bool:
    """Whether some of the numbers in `result` depend on input phases that are unknown."""
    return bool(result.undetermined) and result.input_phases == "unknown"


def open_facts(result: Result) -> dict[str, str]:
    """What the settings of `result` leave open, and what they assume of the rate, by label."""
    if lacks_phases(result):
        return {}
    labels = [_LABELS[name] for name in result.undetermined if name in _LABELS]
    facts = dict.fromkeys(labels, f"{UNDETERMINED} by these settings")
    if "rho_HW" in facts and not hw.has_reduced_state(result.modes, result.photons):
        facts["rho_HW"] = "none: N and M share a factor"
    if result.common_rate:
        facts["rate"] = "taken as the same in all settings"
    return facts


def determined_part(result: Result) -> Result:
    """`result` with NaN for each undetermined entry.

    The diagonal's errors are scaled to s = w s_fit, with w = `fit.diagonal_widening`. The added
    part enters the error budget as the cause "spread": sqrt(s^2 - s_fit^2) = s sqrt(1 - 1 / w^2).
    """
    if not lacks_phases(result):
        return result
    shown: dict[str, Any] = {}
    widening = result.fit.diagonal_widening
    for name in ("rho_hw", "rho_hw_general", "rho_fock", "operators"):
        if (values := getattr(result, name)) is None:
            continue
        rows, columns = np.indices(values.shape)
        # The operators with k = 0 are diagonal.
        known = rows == 0 if name == "operators" else rows == columns
        shown[name] = np.where(known, values, _NAN)
        if (errors := getattr(result, f"{name}_std")) is not None:
            shown[f"{name}_std"] = np.where(known, widening * errors, _NAN)
    budget = result.error_budget or {}
    if (main := shown.get("rho_hw_std", shown.get("operators_std"))) is not None:
        budget = {cause: np.where(np.isnan(main), _NAN, x) for cause, x in budget.items()}
        if widening > 1:
            budget["spread"] = main * np.sqrt(1 - widening**-2)
    shown |= {"error_budget": budget, "raw": None}
    if result.expectations:
        shown["expectations"] = {
            name: each if each.determined else each.model_copy(update={"value": _NAN})
            for name, each in result.expectations.items()
        }
    return result.model_copy(update=shown)
