"""Commands that check a bench, align it and make it safe."""

from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Literal

from labctl import api
from labctl.bench.bench import DEFAULT_BENCH
from labctl.cli.common import COMMON, Common
from labctl.display.text.alignment import alignment_screen, show_alignment
from labctl.display.text.terminal import say
from labctl.errors import InputError
from labctl.safety.rescue import rescue
from labctl.status.holders import Alignment


def check(
    *,
    bench: str = DEFAULT_BENCH,
    photons: int = 2,
    resistances: bool = False,
    outputs: bool = False,
    record: Path | None = None,
    common: Common = COMMON,
) -> int:
    """List the serial ports, identify each instrument, show count rates, and explain what is wrong.

    Args:
        bench: A bench file or a preset.
        photons: The number of photons in an event of the source.
        resistances: Also measure the heaters at a low drive.
        outputs: Also route light to each output in turn, and propose each channel's `outputs`.
            Without this and --resistances, no heater moves.
        record: Save the exchange with each instrument in this new JSON file.
    """
    findings = api.check(
        bench,
        photons=photons,
        resistances=resistances,
        outputs=outputs,
        record=record,
        db=common.db,
    )
    ok = all(finding.ok for finding in findings)

    def show() -> None:
        for found in findings:
            line = f"{'ok' if found.ok else 'PROBLEM':<8}{found.device:<14}{found.message}"
            say(line, "" if found.ok else "red")

    common.output(lambda: {"ok": ok, "findings": [asdict(found) for found in findings]}, show)
    return 0 if ok else 1


def safe(*, bench: str | None = None, common: Common = COMMON) -> None:
    """Stop whatever holds the bench, ramp its sources to zero, and park the switches.

    Args:
        bench: The bench file. Real hardware moves only when a file names it.
    """
    if bench is None:
        raise InputError(
            "name the bench file with --bench. Nothing was touched, so HEATERS MAY BE ON"
        )
    found = rescue(bench)
    if not found.is_measured:
        status = "was sent zero, but its heater source cannot measure. Check the supply itself"
    elif found.kind == "measured":
        status = "is safe"
    else:
        status = "is simulated, and safe. No real heater was touched"
    answer = {"bench": bench, "kind": found.kind, "safe": found.is_measured}
    common.tell(answer, f"{bench} {status}.")


def align(
    *,
    bench: str = DEFAULT_BENCH,
    preset: Literal["straight", "hom", "spread", "off"] | None = None,
    seconds: float | None = None,
    gate: float = 0.2,
    photons: int = 2,
    seed: int | None = None,
    common: Common = COMMON,
) -> None:
    """Show live singles and coincidences until Ctrl-C. `labctl watch` shows them too.

    Args:
        bench: A bench file or a preset.
        preset: Where the light goes: straight through, to a 50:50 splitter that shows the
            Hong-Ou-Mandel visibility, or to every output. With off, the heaters stay at zero.
        seconds: End after this time.
        gate: The length of a reading, in seconds.
        photons: The number of photons in an event of the source.
        seed: Fixes a simulator's noise.
    """
    readings: deque[Alignment] = deque(maxlen=1)
    try:
        with alignment_screen(readings, shown=not common.json):
            api.align(
                bench,
                preset,
                seconds=seconds,
                gate_s=gate,
                photons=photons,
                seed=seed,
                show=readings.append,
                db=common.db,
            )
    except KeyboardInterrupt as stop:
        # Ctrl-C is the normal way to end aligning. A bench left unsafe raises another error.
        if not readings or getattr(stop, "__notes__", None):
            raise
    common.output(lambda: readings[0].model_dump(mode="json"), lambda: show_alignment(readings[0]))
