"""The command that finds a detector's thresholds and readout matrix."""

from pathlib import Path
from typing import Annotated, Any, Literal

from labctl import api
from labctl.api.bench.pulses import VALUES_FILE, readout_name
from labctl.cli.common import COMMON, SEVERAL, Common
from labctl.display.text.pulses import show_pulses
from labctl.display.text.terminal import say
from labctl.errors import InputError


def pulses(
    *files: Path,
    bench: str | None = None,
    column: str | None = None,
    direction: Literal["rising", "falling"] | None = None,
    first: int | None = None,
    top: int | None = None,
    thresholds: Annotated[list[float] | None, SEVERAL] = None,
    decimal: Literal[".", ","] | None = None,
    triggers: int | None = None,
    seconds: float | None = None,
    photons: int | None = None,
    out: Path = Path("pulses"),
    common: Common = COMMON,
) -> None:
    """Find the peaks, the thresholds and the readout matrix in a detector's pulse values.

    With --json, `peaks`, `widths`, `shares` and `confidence` give each peak's most likely value,
    its full width at half maximum over 2.355, its share of the pulses, and its chance of being
    labelled correctly. The result is in `thresholds`, `readout` and `readout_std`. `falling`,
    `first` and `assumptions` say how the peaks were numbered. `shape`, `chi2`, `dof` and `p_value`
    describe the fit. `pulses` is the number of values, `warnings` lists any doubts, and `file` and
    `figure` name what was written. With --bench, `buckets` has all these for each bucket, and
    `values` names the file of raw values.

    Args:
        files: Files with one detector's pulse heights, areas or delays, as .npy, .npz, .mat, text
            or .xlsx. Give a file for each level of light. One without light makes the errors
            smaller.
        bench: Record the values of each bucket from this bench file or preset, in place of files.
        column: Where the values are in a file: the name of an array or of a column, or a column's
            number from 1.
        direction: Whether the value rises or falls with more photons. By default it is inferred.
        first: The photon number of the first peak, 0 or 1. By default it is inferred.
        top: The highest reading, which stands for that many photons or more. By default it is the
            photon number of the last peak.
        thresholds: Find the readout matrix for these thresholds, such as those of a discriminator.
            By default the best thresholds are found.
        decimal: The decimal mark of a text file, if a number such as 1.200 is ambiguous.
        triggers: With --bench, record at most this many triggers. The default is 2,000,000.
        seconds: With --bench, record for at most this many seconds. The default is 60.
        photons: With --bench, the number of photons in one event of the source. The default is 2. A
            source of N photons shows the peaks up to N.
        out: The folder for the readout file and the figure. Files of the same name are replaced.
    """
    if bool(files) == (bench is not None):
        raise InputError("give either a file of pulse values, or --bench")
    of_files = _given(column=column, thresholds=thresholds, decimal=decimal)
    of_bench = _given(triggers=triggers, seconds=seconds, photons=photons)
    for name in of_bench if files else of_files:
        raise InputError(f"--{name} goes with {'--bench' if files else 'a file'} only")
    shared = _given(falling=direction and direction == "falling", first=first, top=top, out=out)
    if bench is None:
        learned = api.pulses(*files, **of_files, **shared)
        found = learned.to_json() | _written(out, readout_name(files[0], column))
        common.output(lambda: found, lambda: _show({", ".join(map(str, files)): found}))
    else:
        recorded = api.record_pulses(bench, db=common.db, **of_bench, **shared)
        buckets = {name: each.to_json() | _written(out, name) for name, each in recorded.items()}
        values = str(out / VALUES_FILE)
        titled = {f"Bucket {name} of {bench}": each for name, each in buckets.items()}
        common.output(lambda: {"buckets": buckets, "values": values}, lambda: _show(titled, values))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _written(folder: Path, name: str) -> dict[str, str]:
    return {"file": (folder / f"{name}.toml").as_posix(), "figure": str(folder / f"{name}.png")}


def _show(by_title: dict[str, dict[str, Any]], values: str | None = None) -> None:
    for title, found in by_title.items():
        show_pulses(title, found)
        say(f"\nLook at {found['figure']}. To use the result, write in this bucket's table")
        say(f'  readout = "{found["file"]}"')
        say("in place of any thresholds. The path counts from the bench file's folder.\n")
    if values is not None:
        say(f"The raw values are in {values}.")
