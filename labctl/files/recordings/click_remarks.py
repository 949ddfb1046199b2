"""What to tell the user of the clicks that recordings had, and their events lack."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Literal

from drivers.interfaces.device import Array
from drivers.tags.checks import Remark, sync_divider, sync_is_steady
from drivers.tags.rules import TagRules
from labctl.errors import first_few
from labctl.files.recordings.click_ledger import Ledger

# A few clicks at a recording's two ends may lack their sync, so fewer than this mean nothing.
_FEWEST = 10
# A smaller loss changes no error bar by over 1 %. Dark counts alone may bring more.
_SMALL_SHARE = 0.02
# Jitter and accidental coincidences put a few per cent of the pairs outside a sound window.
_LOST_PAIRS_SHARE = 0.1
# Single clicks outside the windows are what a sync is meant to reject, unless most clicks are.
_STRAY_SHARE = 0.5

_WITHOUT_SYNC = (
    "Take sync_channel out of the rules to count every coincidence, or record the whole sync"
)


@dataclass(frozen=True)
class Finding:
    """A `cause` of lost or doubtful clicks in the recording `name`. `kind` picks its figures."""

    name: str
    ledger: Ledger
    kind: Literal["duplicates", "crowded", "divided", "outside"]
    cause: str
    is_mistake: bool = True


def findings_of(
    name: str,
    ledger: Ledger,
    sample: tuple[Array, Array],
    rules: TagRules,
    sync_period_ps: float | None,
) -> list[Finding]:
    """What is amiss in one recording.

    Args:
        name: The file's name.
        ledger: Where its clicks went.
        sample: Its first tags, as (times in ps, channels).
        rules: How it was counted.
        sync_period_ps: The laser's period, if it holds the sync only next to a click.
    """
    found = []
    if ledger.duplicates or ledger.duplicate_triggers:
        cause = "Each is counted once. Were rows written twice?"
        found.append(Finding(name, ledger, "duplicates", cause))
    is_period_short = rules.sync_channel is not None and 0 < (sync_period_ps or 0) < rules.window_ps
    if is_period_short or _is_over(ledger.crowded_triggers, _SMALL_SHARE, ledger.triggers):
        cause = "Narrow the window to under one period, or check that channel for ringing"
        found.append(Finding(name, ledger, "crowded", cause))
    if not _is_over(ledger.outside, _SMALL_SHARE, ledger.clicks):
        return found
    if not rules.triggers:
        cause = (
            "Each follows another on its channel within one event, and is not counted. Check "
            "window_ps, the unit of the times, and the detectors for ringing"
        )
        found.append(Finding(name, ledger, "outside", cause))
    elif (divider := _divider(ledger, sample, rules, sync_period_ps)) > 1:
        cause = (
            f"The light has {divider} pulses for each tag of channel {rules.sync_channel}, as with "
            f"a sync divider. {_WITHOUT_SYNC}"
        )
        found.append(Finding(name, ledger, "divided", cause))
    elif fault := _sync_fault(ledger, sample, rules, sync_period_ps):
        found.append(Finding(name, ledger, "outside", fault))
    elif rules.sync_channel is not None and ledger.outside > _STRAY_SHARE * ledger.clicks:
        cause = "Unless they are dark counts or stray light, check delays_ps and window_ps"
        found.append(Finding(name, ledger, "outside", cause, is_mistake=False))
    return found


def _is_over(part: int, share: float, whole: int) -> bool:
    return part >= _FEWEST and part > share * whole


def _is_steady(
    ledger: Ledger, sample: tuple[Array, Array], rules: TagRules, period_ps: float | None
) -> bool:
    times_ps, channels = sample
    syncs_ps = times_ps[channels == rules.sync_channel]
    return period_ps is not None or sync_is_steady(syncs_ps, ledger.triggers, ledger.span_ps)


def _divider(
    ledger: Ledger, sample: tuple[Array, Array], rules: TagRules, period_ps: float | None
) -> int:
    if rules.sync_channel is None or not _is_steady(ledger, sample, rules, period_ps):
        return 1
    return sync_divider(*sample, rules, period_ps)


def _sync_fault(
    ledger: Ledger, sample: tuple[Array, Array], rules: TagRules, period_ps: float | None
) -> str | None:
    """Why the sync's windows miss clicks. A herald's do so by design, so it has no such fault."""
    sync = rules.sync_channel
    if sync is None:
        return None
    if not _is_steady(ledger, sample, rules, period_ps):
        return (
            f"Channel {sync} is no steady clock, so as a laser's sync it has missed pulses. "
            f"{_WITHOUT_SYNC}. If it is a herald, move it to herald_channels"
        )
    if _is_over(ledger.pairs - ledger.pairs_in_windows, _LOST_PAIRS_SHARE, ledger.pairs):
        return (
            "Check delays_ps, window_ps and any sync_rate_hz. If the sync was off at times, take "
            "sync_channel out of the rules"
        )
    return None


def remarks_of(findings: Sequence[Finding], rules: TagRules) -> list[Remark]:
    """One remark for each cause, with the figures of all the recordings that show it."""
    by_cause = defaultdict(list)
    for finding in findings:
        by_cause[finding.kind, finding.cause, finding.is_mistake].append(finding)
    remarks = []
    for (kind, cause, is_mistake), alike in by_cause.items():
        total = Ledger(*map(sum, zip(*(astuple(each.ledger) for each in alike), strict=True)))
        names = first_few([each.name for each in alike], most=3)
        remarks.append(Remark(is_mistake, f"{_figures(kind, total, rules)} ({names}). {cause}"))
    return remarks


def _figures(kind: str, total: Ledger, rules: TagRules) -> str:
    if kind == "duplicates":
        repeated = total.duplicates + total.duplicate_triggers
        return f"{repeated:,} tags have the time and channel of another"
    if kind == "crowded":
        return (
            f"tags of channel {rules.triggers[0]} come closer than window_ps, so their windows "
            "overlap, and clicks may join the wrong event"
        )
    text = (
        f"{total.outside:,} of {total.clicks:,} clicks ({total.outside / total.clicks:.1%}) fall "
        "outside every event"
    )
    if (lost := total.pairs - total.pairs_in_windows) > 0:
        text += f", with {lost:,} of {total.pairs:,} coincidences"
    return text
