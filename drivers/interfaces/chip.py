"""The reconfigurable interferometer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from drivers.heating.guard import PowerGuard
from drivers.interfaces.device import Array, Config, Device, Wiring


@dataclass(frozen=True)
class Setting:
    """One configuration of a chip.

    Attributes:
        theta, phi: Clements' angles (cells,), in the order in which light meets the cells.
        drive, power_mw: What each heater gets (heaters,), on a heater chip.
        transfer: The matrix (all outputs, wired inputs) that the chip's model predicts.
        error: How far that matrix is from the one that was asked for.
        unitary: The matrix U[output, input] that was asked for, if the chip takes whole unitaries.
            The angles give the same matrix, but for a phase on each output. It is not stored.
    """

    theta: Array
    phi: Array
    drive: Array | None = None
    power_mw: Array | None = None
    transfer: Array | None = None
    error: float | None = None
    unitary: Array | None = field(default=None, kw_only=True)


class ChipConfig(Config):
    """Any chip.

    Attributes:
        settle_s: The wait between setting the chip and counting, in which the light becomes steady.
        name: The name under which the chip's calibrations are stored. For a processor without one,
            it is the preset, or the driver with any stated `modes`. Name each processor if two
            share a driver and a database.
    """

    settle_s: float = Field(default=0.0, ge=0, le=3600)
    name: str | None = Field(default=None, min_length=1, max_length=200)

    @model_serializer(mode="wrap")
    def _without_missing_name(self, dump: SerializerFunctionWrapHandler) -> Any:
        """The settings of a chip without a name stay as earlier releases stored them."""
        fields = dump(self)
        if self.name is None:
            fields.pop("name", None)
        return fields


class BackgroundCompiler(ABC):
    """Compiles for a chip in another thread, while a run drives that chip."""

    @abstractmethod
    def compile_unitaries(self, targets: list[Setting], wiring: Wiring) -> list[Setting]:
        """What `Chip.compile_unitaries` gave when this was made, whatever has happened since."""

    @abstractmethod
    def reason_to_wait(self, sample: Sequence[Setting]) -> str | None:
        """Why the chip might refuse a setting of a schedule, judged by a `sample` of them.

        With an empty sample it judges the chip alone. None lets a run start before its last
        setting is compiled.
        """


class CalibrationHooks:
    """How a chip uses labctl's stored calibrations. The defaults suit one that needs none."""

    def name(self) -> str | None:
        """The name under which the chip's calibrations are stored, if it needs one to run."""
        return None

    def use(self, model: Any) -> None:
        """Take note of the `model` of the stored calibration that is in use from now on."""

    def routable_outputs(self, modes: int) -> list[int]:
        """Those of the chip's `modes` outputs to which it can send light, one at a time."""
        return list(range(modes))

    def with_reachable_input_phases(self, unitaries: Array, is_fock: bool = False) -> Array:
        """`unitaries`, with input phases that the chip can set, where those do not matter.

        They do not if they are unknown, or if the light `is_fock`: a Fock state is blind to them.
        """
        return unitaries

    def background_compiler(self) -> BackgroundCompiler | None:
        """A compiler for use during a run. Without one, the whole schedule is compiled first."""
        return None


class Chip(Device):
    """A reconfigurable interferometer. It takes either Clements' angles or whole unitaries.

    A lab's own driver leaves the last three attributes as they are. They are labctl's own, and
    not part of the released interface.

    Attributes:
        keeps_own_limits: False if labctl drives the bench's [[heaters]] for it, and guards them.
        power_guard: Lets labctl supervise its electrical power.
        calibration_hooks: Lets labctl give it a stored calibration.
    """

    config_model: ClassVar[type[Config]] = ChipConfig
    config: ChipConfig
    keeps_own_limits: ClassVar[bool] = True
    power_guard: PowerGuard = PowerGuard()
    calibration_hooks: CalibrationHooks = CalibrationHooks()

    @property
    @abstractmethod
    def modes(self) -> int:
        """The number of waveguides."""

    def compile_unitaries(self, targets: list[Setting], wiring: Wiring) -> list[Setting]:
        """Turn the wanted unitaries into settings, moving nothing. By default, through `compile`.

        The whole schedule passes through here before the first `apply`, so this is the place
        to raise `ConfigError` for a configuration that the chip cannot take. A chip that takes
        whole unitaries returns `targets`, and reads `setting.unitary` in `apply`.

        Args:
            targets: For each configuration, its `unitary` (modes, modes) and Clements' angles.
            wiring: The inputs that will have light, and the outputs of each bucket.
        """
        theta = np.array([target.theta for target in targets])
        phi = np.array([target.phi for target in targets])
        return self.compile(theta, phi, wiring)

    def compile(self, theta: Array, phi: Array, wiring: Wiring) -> list[Setting]:
        """As `compile_unitaries`, for a rectangular mesh that takes the angles of its cells.

        Args:
            theta, phi: Clements' angles (configurations, cells).
            wiring: The inputs that will have light, and the outputs of each bucket.
        """
        return [Setting(*angles) for angles in zip(theta, phi, strict=True)]

    def moving_time_s(self, settings: list[Setting]) -> float:
        """Time spent reconfiguring and settling, over `settings` taken in order."""
        return len(settings) * self.config.settle_s

    @abstractmethod
    def apply(self, setting: Setting) -> None:
        """Go to a setting that this chip has compiled."""

    def settle(self) -> None:
        """Return once the last setting has taken effect."""
        self.wait(self.config.settle_s)

    def verify(self) -> None:
        """Raise `InstrumentFault` if the last setting may not have held. Called after counting."""

    @abstractmethod
    def make_safe(self) -> None:
        """Go to a state that can be left unattended, or raise if that cannot be confirmed."""
