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

    No heater is driven unless you give --resistances or --outputs.

    Args:
        bench: A bench file, or a simulated preset such as sim:lab.
        photons: The number of photons in one event of the source.
        resistances: Also measure each heater at a low drive, and compare its resistance with the
            calibration. This finds swapped cables.
        outputs: Also send the light to each output in turn, and propose the `outputs` of each
            detector channel for the bench file. A heater chip must be calibrated for this.
        record: Save all that is exchanged with each instrument in this new JSON file.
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
            line = f"{'ok' if found.ok else 'PROBLEM':<8}{found.device:<13} {found.message}"
            say(line, "" if found.ok else "red")

    common.output(lambda: {"ok": ok, "findings": [asdict(found) for found in findings]}, show)
    return 0 if ok else 1


def safe(*, bench: str | None = None, common: Common = COMMON) -> None:
    """Stop whatever holds the bench, ramp its heater sources to zero, and park the switches.

    With --json, `safe` is false if a source was sent zero but cannot measure its outputs.

    Args:
        bench: The bench file. It must be given, because real hardware moves only when a file names
            it.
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
    """Show live singles and coincidences until Ctrl-C, for aligning fibres.

    Nothing is stored. The page of `labctl watch` shows the rates too.

    Args:
        bench: A bench file, or a simulated preset such as sim:lab.
        preset: Where the chip sends the light. With straight, each input goes to the output of the
            same number. With hom, two photons meet on a 50:50 splitter, which shows their
            Hong-Ou-Mandel visibility. With spread, the light goes evenly to every watched output.
            With off, the heaters stay at zero. The default is straight, or off if the chip lacks
            its calibration.
        seconds: End after this many seconds.
        gate: The counting time of one reading, from 0.01 to 10 seconds.
        photons: The number of photons in one event of the source.
        seed: The seed of a simulator's noise. By default a random one is taken.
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
