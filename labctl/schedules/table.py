"""Every kind of schedule. A new one is a module that defines a `ScheduleKind`, and a line here."""

from labctl.schedules import (
    certify,
    compact,
    custom,
    direct,
    expectation,
    full,
    optimal,
    script,
    standard,
    unitaries,
)

KINDS = {
    kind.name: kind
    for kind in (
        standard.STANDARD,
        compact.COMPACT,
        optimal.OPTIMAL,
        full.FULL,
        direct.DIRECT,
        expectation.EXPECTATION,
        expectation.INDISTINGUISHABILITY,
        expectation.FIDELITY,
        certify.CERTIFY,
        unitaries.UNITARIES,
        custom.CUSTOM,
        script.SCRIPT,
    )
}
DEFAULT_KIND = standard.STANDARD


def certifies(name: str) -> bool:
    """Whether the schedule that a stored result names is one that certifies a state."""
    return name in KINDS and KINDS[name].certifies
