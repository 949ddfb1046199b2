"""From a wanted unitary to heater drive. The names here are public; the submodules are not."""

from calibration.mesh.clements import decompose, nearest_unitary
from calibration.mesh.layout import Mesh

__all__ = ["Mesh", "decompose", "nearest_unitary"]
