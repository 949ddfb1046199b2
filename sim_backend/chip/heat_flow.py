"""Where a heater's warmth goes on a chip that has a real floor plan. Lengths are in micrometres.

A heater is a strip on a substrate whose underside is held cold. Each piece of the strip is a point
source with an image below that face, and another beyond each edge of the chip. A waveguide's phase
follows its mean temperature over the length of a heater.
"""

import numpy as np

from calibration.mesh.propagation import heater_places
from drivers.interfaces.device import Array

_PITCH = 127.0
_COLUMN = 900.0
# Where the outer and the inner heater begin within their column.
_STARTS = np.array([40.0, 420.0])
_HEATER_LENGTH = 260.0
# Between its two couplers, a cell's arms bend away from each other.
_BULGE = 14.0
_SUBSTRATE = 350.0
_CORE_DEPTH = 12.0
_MARGIN = 250.0
_PIECES = 5


def warmth_on_layout(modes: int) -> Array:
    """The warmth (steps, waveguides, heaters) of each piece of waveguide, in arbitrary units."""
    steps, guides = np.mgrid[: 2 * modes, :modes]
    along = steps // 2 * _COLUMN + _STARTS[steps % 2]
    across = guides * _PITCH
    step, guide = heater_places(modes).T
    across[step, guide] -= _BULGE * (step % 2)
    across[step, guide + 1] += _BULGE * (step % 2)

    own, far_edge = across[step, guide], (modes - 1) * _PITCH + _MARGIN
    pieces = np.linspace(0, _HEATER_LENGTH, _PIECES)
    warmth = np.zeros((*along.shape, len(step)))
    for source in (own, -2 * _MARGIN - own, 2 * far_edge - own):
        for shift in np.subtract.outer(pieces, pieces).ravel():
            apart = np.hypot(
                along[..., None] - along[step, guide] + shift, across[..., None] - source
            )
            warmth += 1 / np.hypot(apart, _CORE_DEPTH) - 1 / np.hypot(apart, 2 * _SUBSTRATE)
    return warmth
