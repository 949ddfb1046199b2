"""Surplus photons in a run that cannot count them, as when its light falls on two click detectors.

A run measures its surplus photons by its events with N + 1 clicks. With only N detectors lit there
are none, though the false events are there all the same. The calibration's figure then stands in.
"""

from dataclasses import replace

import numpy as np

from labctl.reconstruct.background.false_events import FalseEvents
from labctl.reconstruct.background.surplus import Surplus, transmission
from labctl.reconstruct.counts.levels import ACCEPTED, Levels
from labctl.reconstruct.counts.systematics import CalibratedSource, SourceKind, Systematics

# A run is blind if under this share of the surplus clicks could come beside N others. It is about
# a half for light on a few detectors, and a hundredth for light that only leaks to a third one.
_LEAST_VISIBLE_SHARE = 0.1
# The relative error of the calibration's figure where it states none, and for down-conversion,
# since it is measured as for a quantum dot.
_ROUGH_ERROR = 0.25


def surplus_clicks(levels: Levels) -> tuple[float, float]:
    """If each accepted event had a surplus photon: the clicks that would show, and all of them."""
    accepted, chances = levels.counts[ACCEPTED], levels.click_chances
    shown = levels.with_one_more_click(ACCEPTED, accepted, chances[:, None]).sum()
    return float(shown), float(accepted.sum(axis=1) @ chances.sum(axis=1))


def is_blind(shown: float, in_all: float) -> bool:
    """Whether hardly any of those `surplus_clicks` would show."""
    return shown < _LEAST_VISIBLE_SHARE * in_all


def with_calibrated_surplus(false: FalseEvents, known: Systematics) -> FalseEvents:
    """`false`, with the calibration's surplus in place of a blind run's own, or else with none."""
    events, kind = false.events, known.source_kind
    if kind in false.surplus:
        events = events - false.surplus[kind].size * false.surplus[kind].shape
    surplus = {}
    if (source := known.calibrated_source) is not None:
        surplus = {
            name: _calibrated(own, name, source, false.levels)
            for name, own in false.surplus.items()
        }
    if kind in surplus:
        events = events + surplus[kind].size * surplus[kind].shape
    return replace(false, events=events, surplus=surplus)


def _calibrated(
    own: Surplus, kind: SourceKind, source: CalibratedSource, levels: Levels
) -> Surplus:
    """`own` with the size N s t / e, and with an error that no more counts would lower.

    s is the calibration's chance of a surplus photon, t a photon's chance of a click, and e the
    detectors' mean efficiency. t is the run's own where a trigger counts a dot's pulses.
    """
    per_photon = levels.photons * source.transmission / levels.efficiency.mean()
    if kind == "dot" and levels.is_triggered:
        first = replace(own, size=per_photon * source.surplus)
        passed = transmission(levels, kind, first, levels.counts[ACCEPTED].sum())
        per_photon = levels.photons * passed / own.extra_clicks
    rough = _ROUGH_ERROR * source.surplus
    std = rough if source.surplus_std is None else source.surplus_std
    if kind != "dot":
        std = float(np.hypot(std, rough))
    return replace(
        own,
        size=per_photon * source.surplus,
        std=per_photon * std,
        readout_shifts=0 * own.readout_shifts,
        is_shared=True,
    )
