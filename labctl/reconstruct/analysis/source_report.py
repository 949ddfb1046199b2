"""What the events with a photon too few or too many say about a run's source."""

import numpy as np

from labctl.physics.fock import Array
from labctl.reconstruct.analysis.miscounting import (
    may_be_miscounting,
    miscounts_left_in,
    too_few_over_events,
    undescribed_miscounting,
)
from labctl.reconstruct.background.false_events import MAX_ACCIDENTAL_SHARE, FalseEvents
from labctl.reconstruct.background.miscounting import ExtraCounts, extra_counts
from labctl.reconstruct.background.surplus import Surplus, transmission
from labctl.reconstruct.data import Data
from labctl.reconstruct.result import Source

# Surplus photons count as detected at this many standard deviations, so noise seldom shows any.
SIGNIFICANT = 3
# Above this share of false events the first-order correction is doubtful. It is half of the most
# that the correction takes out.
_LARGE_SHARE = 0.25
# An input under this fraction of the brightest suggests a source whose herald is not watched. It is
# 6 dB, to leave room for unequal coupling.
_DIM_INPUT = 0.25
# With less loss than this, two pairs seldom make an over event, and the figure is a lower bound.
_LEAST_LOSS = 0.05
# A run that cannot be corrected gets a warning above this ratio of surplus to accepted events,
# beyond what dark counts explain. It needs this many surplus events, so that a few do not raise it.
_MAX_SURPLUS_RATIO, _MIN_SURPLUS_EVENTS = 0.01, 10


def source_figures(data: Data) -> Source | None:
    """The source's figures, or None if the run kept no events that are a photon short.

    Each photon comes with a surplus one with the probability p = size extra_clicks / (N
    transmission). Any source but a pair source then has g2 = 2 p. Two pairs make an over event only
    if their fourth photon is lost, so pair_probability = p / (2 (1 - transmission)).
    Neither is given if the over events come from miscounting.
    """
    false, kind = data.false_events, data.systematics.source_kind
    if false is None or not false.surplus:
        return None
    surplus, accepted = next(iter(false.surplus.values())), data.totals.sum()
    # Without a kind of source, the false counts leave out those of surplus photons.
    true = accepted * (1 if kind else 1 - surplus.size * surplus.share) - data.false_counts.sum()
    passed = max(transmission(false.levels, kind, surplus, max(true, accepted / 20)), 1e-12)
    per_size = surplus.extra_clicks / (data.schedule.photons * passed)
    name, factor = "g2", 2 * per_size
    if kind == "pair":
        name, factor = "pair_probability", per_size / (2 * max(1 - passed, _LEAST_LOSS))
    std = float(np.hypot(surplus.std, surplus.readout_std))
    figures = {
        "kind": kind,
        "transmission": passed,
        "false_share": surplus.share * surplus.size,
        "false_share_std": surplus.share * std,
        "accidental_share": false.accidental_share,
    }
    if not undescribed_miscounting(data, _extra_counts(false, surplus)):
        figures |= {name: factor * surplus.size, f"{name}_std": factor * std}
    return Source.model_validate(figures)


def _extra_counts(false: FalseEvents, surplus: Surplus) -> ExtraCounts | None:
    """Where the unexplained over events come from, if there are any and the run can tell."""
    if surplus.sigmas < SIGNIFICANT:
        return None
    return extra_counts(false.levels, false.over_by_chance)


def source_warnings(data: Data, budget: dict[str, Array]) -> list[str]:
    """Warnings about false events. `budget` has each cause's variance of the result."""
    false = data.false_events
    if false is None or not false.surplus:
        return miscounts_left_in(data) or _without_short_events(data)
    found = []
    if false.accidental_share is not None and not false.has_darks:
        found.append(
            f"Accidentals: the delayed window would explain over {MAX_ACCIDENTAL_SHARE:.0%} of the "
            "events, so it was not used. It suits a continuous pump; with a pulsed source it meets "
            "other pulses. Remove `accidental_delay_ps`, and give `kind` under [source]."
        )
    surplus = next(iter(false.surplus.values()))
    share = surplus.size * surplus.share
    if surplus.sigmas < SIGNIFICANT:
        return found + too_few_over_events(data, surplus)
    extra = _extra_counts(false, surplus)
    if miscounting := undescribed_miscounting(data, extra):
        return found + miscounting
    if data.systematics.source_kind is None and _is_the_main_error(budget):
        title, cause = "Surplus photons", "a photon too many"
        advice = _advice(false)
        if may_be_miscounting(data, extra):
            title, cause = "Surplus photons, or miscounting", "a photon or a count too many"
            advice = f"This run cannot tell which. Check each bucket's `readout`. {advice}"
        found.append(
            f"{title}: up to about {share:.1%} of the accepted events are false, from {cause} with "
            "another lost. They are not taken out, and their possible effect is in the error bars. "
            f"{advice}"
        )
    elif data.systematics.source_kind and (share > _LARGE_SHARE or _has_dim_input(false)):
        found.append(
            f"Surplus photons: about {share:.0%} of the accepted events are false, or more, and "
            f"the correction may not hold for so many. {_advice(false, stated=True)}"
        )
    return found


def _is_the_main_error(budget: dict[str, Array]) -> bool:
    """Whether surplus photons make over half of the variance of some entry."""
    if "surplus_photons" not in budget:
        return True
    whole, own = np.sum(list(budget.values()), axis=0), budget["surplus_photons"]
    whole, own = (np.append(each.real, each.imag) for each in (whole, own))
    return bool(np.any((own > whole / 2) & (whole > 1e-6 * whole.max())))


def _has_dim_input(false: FalseEvents) -> bool:
    brightness = np.ones(1) if false.fed is None else false.fed.brightness
    return bool(brightness.min() < _DIM_INPUT * brightness.max())


def _advice(false: FalseEvents, stated: bool = False) -> str:
    if _has_dim_input(false):
        return (
            "One input is far dimmer than another. If a source's herald is not watched, list every "
            "herald in `herald_channels`."
        )
    if stated:
        return "Lower the pump power, or the loss."
    accidentals = ""
    if false.accidental_share is None:
        accidentals = " With a continuous pump they are accidentals: give `accidental_delay_ps`."
    return (
        'Give `kind = "dot"`, "pair" or "heralded" under [source], or `--source-kind` to `labctl '
        f"analyze`.{accidentals} Afterpulses, which `dead_time_ps` vetoes, and dark counts that "
        "are not described look the same."
    )


def _without_short_events(data: Data) -> list[str]:
    ratio, darks = data.surplus / data.totals.sum(), sum(b.dark_counts for b in data.buckets)
    if ratio <= _MAX_SURPLUS_RATIO + 2 * darks or data.surplus < _MIN_SURPLUS_EVENTS:
        return []
    return [
        f"Surplus photons: for every 100 accepted events, {100 * ratio:.2g} had more than "
        f"{data.schedule.photons} photons. Such an event that loses one is accepted, and biases "
        "the state. The run has no events that are a photon short, so that cannot be corrected."
    ]
