"""The settings with which a processor is tested, and the readings at them."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast
from zlib import crc32

import numpy as np
from scipy.linalg import expm

from calibration.chip.processor_model import angles_of
from calibration.chip.targets import targets_for
from calibration.measuring.probe import Probe
from calibration.measuring.readings import Reading
from calibration.measuring.settings_choice import haar_unitaries
from calibration.measuring.station import Take
from calibration.processor.plan import SETTINGS_AFTER_LASER, ProcessorPlan
from drivers import Chip, ConfigError, Setting, Wiring
from drivers.interfaces.device import Array

R = TypeVar("R", bound=Reading)

# A twin's columns differ from its setting's by about this length. That is far beyond a driver's
# rounding, and yet a mesh with fixed errors misses both in nearly the same way.
_TWIN_DISTANCE = 0.03
# A processor may refuse random unitaries by its own limits. This many times as many are tried.
_SPARE_FACTOR = 4
# A mesh responds to its errors in nearly the same way if its angles differ by less than this, rms.
_SMALL_CORRECTION_RAD = 0.1


def compile_twins(plan: ProcessorPlan, chip: Chip) -> list[tuple[Array, Setting]]:
    """The angles to ask `chip` for, each with its compiled setting. Nothing moves.

    They are Haar-random unitaries, each followed by its twin U exp(i H), with a small random
    Hermitian H. Pairs that the chip refuses are left out.
    """
    modes, rng = plan.modes, np.random.default_rng([plan.seed, 0])
    wanted = max(plan.settings, SETTINGS_AFTER_LASER if plan.light == "laser" else 0)
    ports = tuple(range(modes))
    wiring = Wiring(ports, tuple((port,) for port in ports))
    if plan.light == "photons" and plan.wiring is not None:
        wiring = Wiring(tuple(dict.fromkeys(plan.source_inputs)), plan.wiring.buckets)
    found: list[tuple[Array, Setting]] = []
    refusal = None
    for _ in range(_SPARE_FACTOR * wanted // 2):
        unitary = haar_unitaries(1, modes, rng)[0]
        change = rng.normal(size=(modes, modes, 2)) @ [1, 1j]
        hermitian = _TWIN_DISTANCE * (change + change.conj().T) / (2 * np.sqrt(modes))
        targets = targets_for(np.array([unitary, unitary @ expm(1j * hermitian)]))
        try:
            settings = chip.compile_unitaries(targets, wiring)
        except ConfigError as error:
            refusal = error
            continue
        found += zip((angles_of(t.theta, t.phi) for t in targets), settings, strict=True)
        if len(found) >= wanted:
            return found
    raise ConfigError(
        f"the processor refuses over {1 - 1 / _SPARE_FACTOR:.0%} of all random unitaries, so its "
        f"miss cannot be measured: {refusal}"
    )


def changes_angles(twins: Sequence[tuple[Array, Setting]]) -> bool:
    """Whether the settings from `compile_twins` have other angles than were asked for."""
    changes = []
    for asked, setting in twins:
        given = np.append(setting.theta, setting.phi)
        if given.shape != asked.shape:
            return True
        changes.append(np.angle(np.exp(1j * (given - asked))))
    return bool(np.sqrt(np.mean(np.square(changes))) > _SMALL_CORRECTION_RAD)


class ProcessorStation:
    """Takes the named readings of a processor. A reading's `drive` has the angles asked for.

    Args:
        plan, take: What is measured, and the function that stores or looks up each reading.
        twins: The settings that can be measured, from `compile_twins`.
        chip, apply: The processor, and the function that sets it and lets it settle.
        probe: The laser and its meters, if they are used.

    Attributes:
        angles: The angles (settings, 2 cells) of the `twins`.
    """

    def __init__(
        self,
        plan: ProcessorPlan,
        take: Take,
        twins: Sequence[tuple[Array, Setting]],
        chip: Chip,
        apply: Callable[[Setting], None],
        probe: Probe | None,
    ) -> None:
        self.plan, self.probe = plan, probe
        self._take, self._chip, self._apply = take, chip, apply
        self.angles = np.array([angles for angles, _ in twins])
        self._settings = {angles.tobytes(): setting for angles, setting in twins}

    def seed(self, purpose: str) -> tuple[int, int]:
        """The seed for `purpose`, which depends only on that name and on the plan's seed."""
        return self.plan.seed, crc32(purpose.encode())

    def at(self, name: str, drive: Array, read: Callable[[list[float]], R]) -> R:
        """Set the processor to `drive`, a row of `angles`, then `read` and store that as `name`."""

        def measure() -> Reading:
            try:
                self._apply(self._settings[drive.tobytes()])
                found = read(drive.tolist())
                self._chip.verify()
            except BaseException:
                if self.probe is not None:
                    self.probe.forget_positions()
                raise
            return found

        return cast(R, self._take(name, measure))

    def drives(self, power_mw: Array) -> Array:
        """The angles as they are. A heater chip's station turns powers into drives here."""
        return power_mw

    def powers(self, readings: Sequence[Reading]) -> Array:
        """The angles (readings, 2 cells) at which `readings` were taken."""
        return np.array([each.drive for each in readings])
