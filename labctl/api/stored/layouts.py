"""Describing and drawing a chip's layout. No instrument is opened."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from calibration.mesh.layout import MAX_MODES, Layout
from calibration.mesh.named import NAMES, named_layout
from calibration.mesh.table import channels_of, layout_of, modes_of, table_of
from labctl.api.shared import PathLike, open_calibrations
from labctl.bench.bench import load_bench
from labctl.bench.layout_words import lacks, universality
from labctl.calibrating.heater_chip import heater_chip
from labctl.errors import InputError
from labctl.files.layouts import is_table_name, read_layout_table, write_layout_table
from labctl.formats.text import replacing
from labctl.plain_numbers import takes_numpy

# A layout, and a channel for each of its heaters. The channel is None if the chip lacks the heater.
_Wired = tuple[Layout, list[int | None]]


@dataclass(frozen=True)
class LayoutSummary:
    """The parts of a chip's layout, and what it can do.

    Attributes:
        name: "rectangular", "triangular" or "symmetric". A layout from a table has no name.
        modes, heaters, couplers: The numbers of its waveguides, heaters and couplers.
        cells: The number of Mach-Zehnder cells, which have two couplers each.
        universal: True if it can make every unitary with 50:50 couplers, apart from phases at its
            inputs and outputs. False if it lacks a path, or has too few cells or heaters. It has no
            value if neither is certain.
        lacks: A sentence for each reason why it may not be universal.
        idle_channels: The channels of the heaters that have no effect. They lie behind the last
            coupler of their waveguide, where no detector sees a phase.
        input_channels: The channels of the heaters that are needed only to set the inputs' phases.
        rows: Its table, with the step, element, waveguide and channel of each part.
    """

    name: str | None
    modes: int
    heaters: int
    couplers: int
    cells: int
    universal: bool | None
    lacks: list[str]
    idle_channels: list[int]
    input_channels: list[int]
    rows: list[dict[str, Any]]


@takes_numpy
def layout(
    source: PathLike | None = None,
    *,
    modes: int | None = None,
    bench: PathLike | None = None,
    calibration: int | str | None = None,
    out: PathLike | None = None,
    table: PathLike | None = None,
    db: PathLike | None = None,
) -> LayoutSummary:
    """Describe a chip's layout, and draw it or write its table. No instrument is opened.

    Give one of `source`, `bench` and `calibration`.

    Args:
        source: "rectangular", "triangular", "symmetric", or a table's file. Where it states no
            channels, they count from 0.
        modes: The number of waveguides of `source`. A table has by default as many as it needs.
        bench: A bench file, or a preset such as sim:realistic.
        calibration: A stored calibration's number or uuid, or "last".
        out: A .png, .pdf or .svg file for a picture, with each heater's channel.
        table: A new .csv file for the layout's table.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.
    """
    if sum(each is not None for each in (source, bench, calibration)) != 1:
        raise InputError("give one of these: a layout's name or table, --bench, or --calibration")
    if modes is not None and source is None:
        raise InputError("--modes goes with a name or a table; a bench or calibration has its own")
    if table is not None:
        _require_new_csv(Path(table))
    if source is not None:
        found, channels = _of_source(str(source), modes)
    elif bench is not None:
        found, channels = _of_bench(bench)
    else:
        assert calibration is not None
        found, channels = _of_calibration(calibration, db)

    every = table_of(found, channels)
    rows = [row for row in every if row.element == "coupler" or row.channel is not None]
    if out is not None:
        _draw(found, channels, Path(out))
    if table is not None:
        write_layout_table(Path(table), rows)

    def channels_at(heaters: list[int]) -> list[int]:
        return sorted(channel for heater in heaters if (channel := channels[heater]) is not None)

    return LayoutSummary(
        name=found.name,
        modes=found.modes,
        heaters=len(rows) - len(found.couplers),
        couplers=len(found.couplers),
        cells=sum(len(cell) == 2 for cell in found.cells),
        universal=universality(found),
        lacks=lacks(found),
        idle_channels=channels_at(found.idle_heaters),
        input_channels=channels_at(found.input_heaters),
        rows=[row.model_dump() for row in rows],
    )


def _require_new_csv(path: Path) -> None:
    """A table that exists was probably typed by hand, and may have been meant as the input."""
    if path.exists():
        raise InputError(
            f"{path} exists, and --table writes a new file. To read it: labctl layout {path}"
        )
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the extension must be .csv")


def _of_source(source: str, modes: int | None) -> _Wired:
    if modes is not None and not 2 <= modes <= MAX_MODES:
        raise InputError(f"--modes must be from 2 to {MAX_MODES} (found {modes})")
    if source.lower() in NAMES:
        if modes is None:
            raise InputError(f"the layout {source} needs --modes")
        found, stated = named_layout(source.lower(), modes), None
    elif source.lower().endswith(".toml") or source.lower().startswith("sim:"):
        raise InputError(f"{source} is a bench; give it as --bench {source}")
    elif is_table_name(source):
        rows = read_layout_table(Path(source), modes)
        found, stated = layout_of(rows, modes or modes_of(rows)), channels_of(rows)
    else:
        names = ", ".join(NAMES)
        raise InputError(f"a layout is {names}, or a file such as mesh.csv (found {source!r:.200})")
    return found, list(stated or range(len(found.heaters)))


def _of_bench(source: PathLike) -> _Wired:
    bench = load_bench(source)
    try:
        chip = heater_chip(bench)
    except InputError as error:
        cause = 'only a chip with driver = "heaters" has a layout'
        raise InputError(f"{bench.name}: {cause}") from error
    return _wired(chip.layout, chip.channels)


def _of_calibration(calibration: int | str, db: PathLike | None) -> _Wired:
    with open_calibrations(db) as store:
        found = store.load(calibration)
    if found.processor is not None:
        raise InputError(f"calibration {calibration} is of a processor, whose layout is unknown")
    return _wired(found.model.layout, found.model.channels)


def _wired(found: Layout, shifter_channels: list[int]) -> _Wired:
    own = shifter_channels[: len(found.heaters)]
    return found, [channel if channel >= 0 else None for channel in own]


def _draw(found: Layout, channels: list[int | None], path: Path) -> None:
    # Imported only for a picture, since Matplotlib takes half a second.
    from labctl.display.figures import canvas, mesh

    kind = path.suffix[1:].lower()
    if kind not in canvas.FORMATS:
        raise InputError(f"{path}: the extension must be one of .{', .'.join(canvas.FORMATS)}")
    drawing = partial(mesh.floor_plan, layout=found, channels=channels)
    with replacing(path) as scratch:
        scratch.write_bytes(canvas.encode(canvas.draw(drawing, ""), kind))
