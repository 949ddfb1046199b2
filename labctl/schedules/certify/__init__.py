"""Few configurations that give the fidelity of the whole state with one pure target.

Start with `problem`, which states the optimisation. `search` solves it in the smaller space of
`own_modes`, and `schedule` turns the result into configurations.

A "figure" is a quantity that is linear in the visible state x (see `physics.visible`), such as the
fidelity; its "row" r gives it as r . x. A "sector" is a split of the photons between two parties.

May import: within labctl.schedules, only `families`, `kind` and `schedule`.
"""

from labctl.schedules.certify.schedule import CERTIFY, certify
from labctl.schedules.certify.search import DESIGN_FIDELITY

__all__ = ["CERTIFY", "DESIGN_FIDELITY", "certify"]
