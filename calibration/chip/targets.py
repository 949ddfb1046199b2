"""The one way from wanted unitaries to a chip's driver."""

from calibration.mesh.clements import decompose
from drivers import Setting
from drivers.interfaces.device import Array


def targets_for(unitaries: Array) -> list[Setting]:
    """What `Chip.compile_unitaries` takes: `unitaries` (settings, modes, modes), with their angles.

    Every run stores Clements' angles, and `plan` lists them, even if the chip has no use for them.
    """
    mesh = decompose(unitaries)
    parts = zip(mesh.theta, mesh.phi, unitaries, strict=True)
    return [Setting(theta, phi, unitary=unitary) for theta, phi, unitary in parts]
