"""The state fidelity, the entanglement and the orbits, as text."""

import math

from labctl.display.text.determined import UNDETERMINED, lacks_phases
from labctl.display.text.words import digits_for, with_error
from labctl.reconstruct import Result
from labctl.reconstruct.result import Entanglement, EntanglementTest, Raw
from labctl.schedules.table import certifies

ORBIT_HEADER = ["orbit of", "patterns", "weight"]


def certificate_facts(result: Result) -> dict[str, str]:
    """What the result certifies, by name."""
    if "state_fidelity" in result.undetermined and lacks_phases(result):
        return {"state fidelity": f"{UNDETERMINED}: the input phases are unknown"}
    facts = {} if result.state_fidelity is None else {"state fidelity": _fidelity(result)}
    if result.entanglement is not None:
        facts |= _entanglement_facts(result.entanglement)
    if not facts:
        return {}
    if (raw := result.raw) is not None:
        if raw.state_fidelity is not None:
            facts["state fidelity, uncorrected"] = _fidelity(raw)
        if raw.entanglement is not None and raw.entanglement.modes is not None:
            facts["mode entanglement, uncorrected"] = _verdict(raw.entanglement.modes)
        if raw.entanglement is not None and raw.entanglement.sector is not None:
            name = f"entanglement with {sector_name(raw.entanglement)}, uncorrected"
            facts[name] = _verdict(raw.entanglement.sector)
    if not result.fit.good and (certifies(result.schedule) or result.entanglement):
        facts["certificate"] = "NOT VALID: it rests on a model that does not fit the counts"
    return facts


def _fidelity(found: Result | Raw) -> str:
    assert found.state_fidelity is not None
    text = with_error(found.state_fidelity, found.state_fidelity_std)
    if found.state_fidelity_lower is None or found.state_fidelity_std is None:
        return text
    return (
        f"{text}  ({_lower_bound_text(found.state_fidelity_lower, found.state_fidelity_std, 0.95)})"
    )


def sector_name(found: Entanglement) -> str:
    """The photons that each party holds in the tested sector, as in "1 + 1 photons"."""
    return "{} + {} photons".format(*found.sector_photons)


def entanglement_sentence(found: Entanglement | None) -> str:
    """Whether each test that was made shows entanglement. It is empty if none was made."""
    if found is None:
        return ""
    tests = {"between the modes": found.modes, f"with {sector_name(found)}": found.sector}
    outcomes = [
        f"shown {name}, by {test.sigma:.1f} standard deviations"
        if test.entangled
        else f"not shown {name}"
        for name, test in tests.items()
        if test is not None and test.sigma is not None
    ]
    return "; ".join(outcomes)


def _entanglement_facts(found: Entanglement) -> dict[str, str]:
    facts = {} if found.modes is None else {"mode entanglement": _verdict(found.modes)}
    name = sector_name(found)
    if (test := found.sector) is not None:
        bound = _lower_bound_text(test.fidelity_lower, test.fidelity_std, test.confidence)
        verdict = {f"entanglement with {name}": _verdict(test)}
        fidelity = {
            f"fidelity with {name}": f"{with_error(test.fidelity, test.fidelity_std)}  ({bound})"
        }
        # The first fact stands for the whole result, and should be a number.
        facts |= verdict | fidelity if facts else fidelity | verdict
    if found.sector_weight is not None:
        weight = with_error(found.sector_weight, found.sector_weight_std)
        facts[f"events with {name}"] = f"{weight}; the target has {found.target_sector_weight:.4f}"
    return facts


def _verdict(test: EntanglementTest) -> str:
    if test.sigma is None:
        return "not tested: the target has none"
    side = "above" if test.sigma >= 0 else "below"
    margin = f"{abs(test.sigma):.1f} standard deviations {side} {test.thresholds[0]:.4g}"
    if not test.entangled:
        return f"not shown: {margin}"
    return (
        f"shown: {margin}; Schmidt number at least {test.schmidt_number} "
        f"(the target's is {len(test.thresholds) + 1})"
    )


def _lower_bound_text(lower: float, std: float, confidence: float) -> str:
    """The bound is rounded down, so that the printed one still holds."""
    digits = digits_for(std)
    rounded = math.floor(lower * 10**digits) / 10**digits
    return f"{100 * confidence:g} %: at least {rounded:.{digits}f}"


def orbit_rows(result: Result) -> list[list[str]]:
    """A row for each orbit of the whole state."""
    return [
        [",".join(map(str, each.pattern)), str(each.size), with_error(each.weight, each.weight_std)]
        for each in result.orbits or ()
    ]
