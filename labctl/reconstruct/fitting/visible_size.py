"""Which description of the visible state suits a run, within the time and memory of a laptop."""

import math
from typing import Literal, NamedTuple

import numpy as np

from labctl.physics import fock, visible
from labctl.physics.detection import groups_of
from labctl.physics.fock import Array
from labctl.reconstruct.counts.levels import by_setting
from labctl.reconstruct.data import Data

Kind = Literal["whole", "tensors", "products", "inputs"]

# A fit's time grows as the cube of its parameters, and this many take seconds.
MAX_PARAMETERS = 4000
# Up to this many coordinates, fitting them all is quick. It admits 2 photons in 7 modes.
_FEW_COORDINATES = 1300
# Up to this many, which admits 3 photons in 5 modes, the prior 1 / K hardly pulls at any state.
_MAX_FOR_NARROW_PRIOR = 3100
# The numbers in a model's rows as coordinates (1.6 GB); and the products, whose rows take 3 GB.
_MAX_TENSOR_ROWS, _MAX_PRODUCTS = 200_000_000, 100_000
# The most outcomes of a setting, and arrival patterns of a run, that can be fitted in minutes.
_MAX_OUTCOMES, _MAX_ARRIVALS = 5000, 2_500_000
# A mixture of Fock states has 154 parameters for 4 photons, and ten times as many for 5.
_MAX_PHOTONS_FOR_INPUTS = 4


class Description(NamedTuple):
    """The parameters of the state, and whether the counts are click patterns or bucket sums.

    - whole: all K coordinates.
    - tensors, products: the span of the outcomes and of what is reported, in that form of
      `Operators`. Nothing is lost, since the counts say nothing of the rest of the state.
    - inputs: what is reported, and any mixture of Fock states in the inputs of a preparation.
    """

    kind: Kind
    by_pattern: bool


def lit_modes(data: Data) -> Array:
    """The modes that can hold photons."""
    of_kind = data.schedule.kind.lit_modes
    return np.arange(data.schedule.modes) if of_kind is None else of_kind(data.schedule)


def prepared_modes(data: Data) -> Array | None:
    """Each photon's mode (lit modes, N), if the photons enter by inputs of their own."""
    lit = len(lit_modes(data))
    return data.systematics.prepared_modes if lit == data.schedule.modes else np.eye(lit)


def few_inputs(data: Data) -> Array | None:
    """The different modes (lit modes, any) of `prepared_modes`, if they have few Fock mixtures."""
    prepared = prepared_modes(data)
    if prepared is None or data.schedule.photons > _MAX_PHOTONS_FOR_INPUTS:
        return None
    return np.unique(prepared, axis=1)


def can_fit_whole(modes: int, photons: int, settings: int, outcomes: int) -> bool:
    """Whether all coordinates of `photons` in `modes` can be fitted to `settings` x `outcomes`."""
    size = visible.dimension(modes, photons)
    has_room = settings * outcomes * size <= _MAX_TENSOR_ROWS and outcomes <= _MAX_OUTCOMES
    return size <= MAX_PARAMETERS and has_room


def description_of(data: Data, wants_patterns: bool = True) -> Description | None:
    """The best description that the run's size allows, if any does."""
    schedule, groups = data.schedule, groups_of(data.buckets, data.ports)
    modes, photons = len(lit_modes(data)), schedule.photons
    size, arrivals = visible.dimension(modes, photons), fock.dimension(len(groups), photons)
    settings = max(len(by_setting(data.records)) if data.has_transfers else 0, len(schedule))
    # Past `whole` and `tensors`, only expectation values can be reported.
    has_only_values = schedule.goal not in ("fock", "state")
    has_few_inputs = has_only_values and few_inputs(data) is not None and size > _FEW_COORDINATES

    def kind_for(outcomes: int) -> Kind | None:
        counts, is_whole = settings * outcomes, can_fit_whole(modes, photons, settings, outcomes)
        if data.is_merged and has_only_values and (size > _MAX_FOR_NARROW_PRIOR or not is_whole):
            return "products" if settings * arrivals <= _MAX_PRODUCTS else None
        has_room = outcomes <= _MAX_OUTCOMES and settings * arrivals <= _MAX_ARRIVALS
        if not data.is_merged and has_few_inputs and has_room:
            return "inputs"
        if is_whole:
            return "whole" if size <= max(counts, _FEW_COORDINATES) else "tensors"
        certifies = data.is_merged and schedule.goal == "state"
        return "tensors" if certifies and counts <= MAX_PARAMETERS else None

    if wants_patterns and not data.is_merged:
        only_clicks = all(group.detectors.detectors == 1 for group in groups)
        if kind := kind_for(math.comb(len(groups), photons) if only_clicks else arrivals):
            return Description(kind, by_pattern=True)
    kind = kind_for(len(schedule.outcomes))
    return Description(kind, by_pattern=False) if kind else None
