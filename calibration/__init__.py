"""From a wanted unitary to heater drives: the mesh, the model of a chip, and its calibration.

The names here are public; the submodules are not. From the lowest layer up, they are `mesh`,
`chip`, `record`, `measuring` and `sensitivity`, `fitting`, and then `light` and `steps`.
`steps.procedure` shows a whole calibration. `peaks` stands apart: it calibrates a detector that
resolves photon number, from its pulses.

May import: `drivers`.
"""

from calibration.mesh.clements import decompose, nearest_unitary
from calibration.mesh.rectangle import Mesh

__all__ = ["Mesh", "decompose", "nearest_unitary"]
