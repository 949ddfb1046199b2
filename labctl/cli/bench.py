"""Commands that look after a bench."""

from dataclasses import asdict

from labctl import api
from labctl.acquire.bench import DEFAULT_BENCH, load_bench
from labctl.cli.common import COMMON, Common
from labctl.display.terminal import say


def check(*, bench: str = DEFAULT_BENCH, photons: int = 2, common: Common = COMMON) -> int:
    """Identify each instrument, show count rates, and explain what is wrong. No heater moves.

    Args:
        bench: A bench file or a preset.
        photons: The number of photons in an event of the source.
    """
    findings = api.check(bench, photons=photons, db=common.db)
    ok = all(finding.ok for finding in findings)

    def show() -> None:
        for found in findings:
            line = f"{'ok' if found.ok else 'PROBLEM':<8}{found.device:<14}{found.message}"
            say(line, "" if found.ok else "red")

    common.output(lambda: {"ok": ok, "findings": [asdict(found) for found in findings]}, show)
    return 0 if ok else 1


def safe(*, bench: str = DEFAULT_BENCH, common: Common = COMMON) -> None:
    """Ramp every heater from where it is found to zero, and park the switches.

    Args:
        bench: The bench file. Real hardware moves only when a file names it.
    """
    api.make_safe(bench)
    kind = load_bench(bench, without=("detector", "meters")).kind
    said = "is safe" if kind == "measured" else "is simulated, and safe. No real heater was touched"
    common.tell({"bench": bench, "kind": kind, "safe": True}, f"{bench} {said}.")
