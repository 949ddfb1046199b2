"""What a result says about buckets that read another number than they absorbed."""

from labctl.reconstruct.background.miscounting import ExtraCounts
from labctl.reconstruct.background.surplus import Surplus
from labctl.reconstruct.counts.levels import ACCEPTED, OVER
from labctl.reconstruct.data import Data

# A share of the extra counts is taken as shown at this many standard deviations.
_SIGMAS = 4
# Fewer will do to say that the counts are not all miscounts, since a warning is given either way.
_SIGMAS_TO_CLEAR = 3
# Miscounting is named from this share of the extra counts. The sources' own surplus photons follow
# the light only roughly, and can mimic a smaller one.
_LEAST_SHARE = 0.35
# Fewer over events than a readout predicts are reported from this share of the prediction, since a
# long run can show a shortfall that is too small to matter.
_LEAST_SHORTFALL = 0.03
# Misread events are worth a note from this share of the accepted ones.
_NOTEWORTHY_SHARE = 0.001
_LEARN = "`labctl pulses` learns a readout matrix from a detector's pulse values."


def misread_notes(data: Data) -> list[str]:
    """The share of the accepted events that had a reading of too many, if there were any."""
    if data.false_events is None:
        return []
    share = data.false_events.levels.misread[ACCEPTED].sum() / data.totals.sum()
    if share < _NOTEWORTHY_SHARE:
        return []
    return [
        f"By the readout matrices, {share:.1%} of the accepted events had lost a photon and were "
        "read too high. They are taken out."
    ]


def miscounts_left_in(data: Data) -> list[str]:
    """The warning for buckets that can read too many, in a run without the events to correct it."""
    photons = data.schedule.photons
    can_add = any(
        row[n] > 0
        for bucket in data.buckets
        for k, row in enumerate((bucket.readout or ())[: photons + 1])
        for n in range(min(k, len(row)))
    )
    if data.short_events or not can_add:
        return []
    return [
        "Miscounting: the buckets can read one too many, so an event that has lost a photon can be "
        f"accepted. The run has no events with fewer than {photons} photons, from which that is "
        "corrected. With any loss beyond the stated efficiencies, the result is biased. Keep every "
        "outcome in the table."
    ]


def too_few_over_events(data: Data, surplus: Surplus) -> list[str]:
    """The warning for readout matrices that predict more readings of too many than were seen."""
    assert data.false_events is not None
    levels = data.false_events.levels
    predicted, excess = levels.misread[OVER].sum(), levels.counts[OVER].sum()
    if not predicted or surplus.sigmas > -_SIGMAS or -excess < _LEAST_SHORTFALL * predicted:
        return []
    return [
        f"Miscounting: the readout matrices predict {predicted:,.0f} events with a photon too "
        f"many, but there are {predicted + excess:,.0f}. So they do not describe the detectors in "
        f"this run, and too many events are taken out. {_LEARN}"
    ]


def undescribed_miscounting(data: Data, extra: ExtraCounts | None) -> list[str]:
    """The warning that the over events come from the detectors, if the counts show that."""
    if extra is None or extra.share < max(_SIGMAS * extra.std, _LEAST_SHARE):
        return []
    beyond = " beyond what its readout states" if data.has_readout else ""
    effect = "The error bars allow for them only roughly."
    if data.systematics.source_kind:
        effect = "They were corrected as such, which leaves a bias beyond the error bars."
    return [
        f"Miscounting: a bucket reads one too many in about {extra.chance:.2%} of the events"
        f"{beyond}. These counts do not follow the light, so they are no surplus photons, even "
        f"where the result lists them as such. {effect} "
        f"Give each bucket its `readout`; {_LEARN} Dark counts that are not described look the "
        "same."
    ]


def may_be_miscounting(data: Data, extra: ExtraCounts | None) -> bool:
    """Whether a bucket's readings of one too many could be all that looks like surplus photons."""
    if all(bucket.detectors for bucket in data.buckets):
        return False
    return extra is None or extra.share + _SIGMAS_TO_CLEAR * extra.std >= 1
