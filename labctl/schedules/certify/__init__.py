"""Few configurations that give the fidelity of the whole state with one pure target."""

from labctl.schedules.certify.schedule import CERTIFY, certify
from labctl.schedules.certify.search import DESIGN_FIDELITY

__all__ = ["CERTIFY", "DESIGN_FIDELITY", "certify"]
