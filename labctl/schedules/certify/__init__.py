"""Few configurations that give the fidelity of the whole state with one pure target."""

from labctl.schedules.certify.schedule import MAX_CONFIGURATIONS, certify, from_labels, label_names
from labctl.schedules.certify.search import DESIGN_FIDELITY

__all__ = ["DESIGN_FIDELITY", "MAX_CONFIGURATIONS", "certify", "from_labels", "label_names"]
