"""Converting wanted unitaries into the `Setting`s that a chip's driver compiles."""

from calibration.mesh.clements import decompose
from drivers import Setting
from drivers.interfaces.device import Array


def targets_for(unitaries: Array) -> list[Setting]:
    """The input of `Chip.compile_unitaries`: each of `unitaries` (settings, n, n) and its angles.

    Every run stores Clements' angles, and `plan` lists them, even if the chip has no use for them.
    """
    mesh = decompose(unitaries)
    parts = zip(mesh.theta, mesh.phi, unitaries, strict=True)
    return [Setting(theta, phi, unitary=unitary) for theta, phi, unitary in parts]
