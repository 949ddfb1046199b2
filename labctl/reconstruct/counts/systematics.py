"""What is known of a bench's errors, beside the counts that it gave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from labctl.physics.detection import Leak
from labctl.physics.fock import Array

SourceKind = Literal["dot", "pair", "heralded"]
# What an analysis may be told in place of the stored kind.
KindChoice = SourceKind | Literal["none"]


class ChipErrors(Protocol):
    """How a calibrated chip may differ from the transfer matrices that were predicted for it.

    Each error term changes one part of the chip. The first parts are the heaters' phases; the
    first terms are their offsets, and the next their gains. Sizes come in pairs: that from the
    noise of the calibration's fit, and that which its validation leaves unexplained.

    Attributes:
        is_assessed: Whether the calibration has an uncertainty. If not, all sizes are zero.
        heaters: Their names.
        parts: (terms,), the part that each term changes.
        shared_sizes: (2, terms), the rms of each term.
        scatter_rad: (2,), the rms error that each heater's phase has anew in every setting.
    """

    is_assessed: bool
    heaters: list[str]
    parts: Array
    shared_sizes: Array
    scatter_rad: Array

    def factors(self, power_mw: Array) -> Array:
        """How much of each term acts on its part: (settings, terms)."""

    def matrices(self, power_mw: Array) -> Array:
        """The matrices (settings, outputs, inputs) of the whole chip."""

    def slopes(self, power_mw: Array, transfers: Array) -> Array:
        """The derivatives (settings, parts, outputs, M) of `transfers`."""


@dataclass(frozen=True)
class Systematics:
    """By default nothing is known.

    Attributes:
        chip: The errors of the chip's calibration.
        efficiency_std: For each bucket, the relative error of each channel's efficiency, or one
            for the whole bucket.
        crosstalk: What the calibration found between the detectors' channels.
        source_kind: What makes surplus photons.
        fed_modes: (M, N), the mode of each photon if each has an input of its own.
        phases_may_wander: Whether the state came from outside, with unknown input phases.
        prepared_modes: (M, N), the mode of each photon if the mesh has made the state.
        plane: The causes by which the photons' paths to the inputs may differ from the laser's,
            each with its rms in dB or radians, or None if the bench file does not state that.
    """

    chip: ChipErrors | None = None
    efficiency_std: Sequence[Sequence[float]] | None = None
    crosstalk: Sequence[Leak] = ()
    source_kind: SourceKind | None = None
    fed_modes: Array | None = None
    phases_may_wander: bool = False
    prepared_modes: Array | None = None
    plane: Mapping[str, float | None] = field(default_factory=dict)
