"""From a wanted unitary to heater drive. The names here are public; the submodules are not."""

from calibration.clements import decompose, nearest_unitary
from calibration.mesh import Mesh

__all__ = ["Mesh", "decompose", "nearest_unitary"]
