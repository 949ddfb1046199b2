"""What is known of a bench's systematic errors before a run's counts are analysed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from labctl.physics.detection import Leak
from labctl.physics.fock import Array

SourceKind = Literal["dot", "pair", "heralded"]
# What an analysis may be told in place of the stored kind.
KindChoice = SourceKind | Literal["none"]


class ChipErrors(Protocol):
    """How a calibrated chip may differ from the transfer matrices that were predicted for it.

    To first order, term t of size a_t changes a transfer matrix by a_t factors[t] slopes[parts[t]].
    A part is one physical quantity of the chip, and the first parts are the heaters' phases. The
    first terms are the heaters' offsets, and the next their gains.

    Each size has two components, on the first axis: the statistical error of the calibration's fit,
    and the error that its validation leaves unexplained.

    Attributes:
        is_assessed: Whether the calibration has an uncertainty. If not, all sizes are zero.
        heaters: The heaters' names.
        parts: (terms,), the index of the part that each term changes.
        shared_sizes: (2, terms), the rms size of each term, which is the same in all settings.
        scatter_rad: (2,), the rms error of each heater's phase that is independent in each setting.
    """

    is_assessed: bool
    heaters: list[str]
    parts: Array
    shared_sizes: Array
    scatter_rad: Array

    def factors(self, power_mw: Array) -> Array:
        """The change of its part for a unit of each term, at these powers: (settings, terms)."""

    def matrices(self, power_mw: Array) -> Array:
        """The matrices (settings, outputs, inputs) of the whole chip."""

    def slopes(self, power_mw: Array, transfers: Array) -> Array:
        """The derivatives (settings, parts, outputs, M) of `transfers` by each part."""


class CalibratedSource(NamedTuple):
    """A photon's chances of a click and of a surplus photon beside it, as they were calibrated."""

    transmission: float
    surplus: float
    surplus_std: float | None


@dataclass(frozen=True)
class Systematics:
    """The known errors of the chip, the detectors and the source. By default nothing is known.

    Attributes:
        chip: The errors of the chip's calibration.
        efficiency_std: For each bucket, the relative error of each channel's efficiency, or one
            for the whole bucket.
        crosstalk: The leaks between detector channels that the calibration found.
        source_kind: The kind of source, which decides how surplus photons arise.
        fed_modes: (M, N), the mode of each photon if each has an input of its own.
        phases_may_wander: Whether the state came from outside, with unknown input phases.
        prepared_modes: (M, N), the mode of each photon if the mesh has made the state.
        plane: The errors of the reference plane: the ways in which the photons' paths to the
            inputs may differ from the laser's. Each has its rms in dB or radians, or None if the
            bench file does not state one.
        is_processor: Whether the chip sets its own mesh. The parts of `chip` are then those of a
            stand-in, and must not be named as heaters.
        calibrated_source: For a run that cannot measure its own surplus photons.
        shared_surplus: For a point of a scan, the size of the surplus and its statistical error, as
            all the points together have measured them.
        is_blind: For a point of a scan, whether all the points together cannot measure it.
    """

    chip: ChipErrors | None = None
    efficiency_std: Sequence[Sequence[float]] | None = None
    crosstalk: Sequence[Leak] = ()
    source_kind: SourceKind | None = None
    fed_modes: Array | None = None
    phases_may_wander: bool = False
    prepared_modes: Array | None = None
    plane: Mapping[str, float | None] = field(default_factory=dict)
    is_processor: bool = False
    calibrated_source: CalibratedSource | None = None
    shared_surplus: tuple[float, float] | None = None
    is_blind: bool = False
