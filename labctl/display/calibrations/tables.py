"""A calibration's values part by part, as tables of text. They are the numbers of its figures."""

from typing import NamedTuple

import numpy as np

from calibration.chip.model import ChipModel
from calibration.record import Calibration, DetectorCalibration, Validation
from labctl.display.calibrations import measured_parts as measured
from labctl.physics.fock import Array

NOT_MEASURED = "not measured"
# The whole matrix of a chip of 8 modes. That of a large chip would fill hundreds of pages.
_MOST_CROSSTALK_ENTRIES = 3200
# A processor has hundreds, which would take pages in one column.
_FIDELITIES_IN_A_ROW = 8


class Table(NamedTuple):
    """A table, with a `note` on how to read it. `ends_in_prose` lets its last column wrap."""

    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    ends_in_prose: bool = False


def number_text(value: float | None, form: str) -> str:
    """`value` in the format `form`, unless it is None or NaN."""
    return NOT_MEASURED if value is None or np.isnan(value) else f"{value:z{form}}"


def tables_of(calibration: Calibration) -> dict[str, Table]:
    """The tables that `calibration` has, by name."""
    tables = {}
    if calibration.validation:
        tables["validation"] = _validation(calibration.validation)
    if calibration.processor is None:
        tables["heaters"] = _heaters(calibration)
        tables["couplers"] = _couplers(calibration)
        tables["crosstalk"] = _crosstalk(calibration.model)
    tables["ports"] = _ports(calibration)
    if calibration.detector:
        tables["detectors"] = _detectors(calibration.detector)
    return tables


def _validation(checked: Validation) -> Table:
    series = {"amplitude": checked.amplitude_fidelity, "reference": checked.reference_fidelity}
    rows = []
    for name, values in series.items():
        for first in range(0, len(values), _FIDELITIES_IN_A_ROW):
            part = values[first : first + _FIDELITIES_IN_A_ROW]
            label = f"{name}, {first} to {first + len(part) - 1}"
            rows.append([label, ", ".join(f"{value:.6f}" for value in part)])
    note = f"The mean amplitude fidelity must reach {checked.threshold:g}."
    if checked.reference_fidelity:
        note += " So must that of the coherent reference, which also tests the input phases."
    return Table("Validation", note, ["settings", "fidelities"], rows, ends_in_prose=True)


def _state_of(model: ChipModel, heater: int) -> str:
    if heater in model.dead:
        return "DEAD"
    if model.channels[heater] < 0:
        return "absent"
    return "stays off" if heater in model.held else "in use"


def _heaters(calibration: Calibration) -> Table:
    model = calibration.model
    columns = {
        "resistance (ohm)": (measured.resistances_ohm(model.resistance_ohm, model.held), ".1f"),
        "power per 2 pi (mW)": (measured.of_live_heaters(model, model.power_2pi_mw), ".2f"),
        "offset (rad)": (measured.of_live_heaters(model, model.offset_rad % (2 * np.pi)), ".3f"),
    }
    rows = [
        [
            str(model.channels[heater]) if model.channels[heater] >= 0 else "none",
            _state_of(model, heater),
            *(number_text(values[heater], form) for values, form in columns.values()),
            model.layout.shifter_name(heater),
        ]
        for heater in range(len(model.layout.heaters))
    ]
    note = "The offset is the heater's phase at no power."
    if calibration.method == "table":
        note += " All these values are those of the imported table. labctl has measured none."
    elif measured.rests_on_table(calibration):
        note += (
            " The resistances come from an imported table, and so did the other values at first."
        )
    elif not model.input_phases_known:
        note += " The input phases are unknown, so some offsets hold an unknown constant."
    if model.layout.gauge.is_spare[: len(rows)].any():
        note += " This layout has spare heaters, so only combinations of offsets are determined."
    return Table("Heaters", note, ["channel", "state", *columns, "place"], rows)


def _couplers(calibration: Calibration) -> Table:
    places, values = calibration.model.layout.couplers, measured.coupling_percent(calibration)
    rows = [
        [str(step), f"{guide} and {guide + 1}", number_text(value, ".1f")]
        for (step, guide), value in zip(places, values, strict=True)
    ]
    if np.isnan(values).all():
        rows = [["all", "all", NOT_MEASURED]]
    note = "The coupling is the share of the light that crosses. An ideal coupler has 50 %."
    return Table("Couplers", note, ["step", "waveguides", "coupling (%)"], rows)


def _crosstalk(model: ChipModel) -> Table:
    values = measured.crosstalk_percent(model)
    most = max(_MOST_CROSSTALK_ENTRIES // len(values), 1)
    note = "Each share is of the phase that the driven heater gives its own waveguide."
    rows = [["all", NOT_MEASURED]]
    if model.has_crosstalk:
        rows = [
            [str(model.channels[heater]), _disturbed(model, column, most)]
            for heater, column in enumerate(values.T)
            if model.channels[heater] >= 0
        ]
        if most < len(values) - 1:
            note += f" A row has its {most} largest, and `labctl calibration export` has them all."
        else:
            note += " A pair that is not listed was not measured."
    header = ["driven channel", "disturbed channels, with their shares in %"]
    return Table("Thermal crosstalk", note, header, rows, ends_in_prose=True)


def _disturbed(model: ChipModel, column: Array, most: int) -> str:
    """The `most` largest of a `column` of the crosstalk, as in "3.09 on 6, -1.59 on 12"."""
    known = np.flatnonzero(~np.isnan(column))
    largest = known[np.argsort(-np.abs(column[known]), kind="stable")[:most]]
    pairs = [f"{column[h]:z.2f} on {model.channels[h]}" for h in largest]
    return ", ".join(pair.replace(" ", "\N{NO-BREAK SPACE}") for pair in pairs) or NOT_MEASURED


def _ports(calibration: Calibration) -> Table:
    inputs, outputs = measured.port_losses_db(calibration)
    columns = {"input loss (dB)": inputs, "output loss (dB)": outputs}
    if (processor := calibration.processor) and processor.input_phases_known:
        columns["input phase (rad)"] = processor.input_phase_rad
    rows = [
        [str(port), *(number_text(values[port], ".2f") for values in columns.values())]
        for port in range(calibration.model.modes)
    ]
    note = "Each loss is over that of the best input, or of the best output."
    if measured.rests_on_table(calibration):
        note = "A heater table has no losses, so runs take the ports as equal."
    elif np.isnan(inputs).all():
        note = "Photons cannot tell a port's loss from their brightness or a detector's efficiency."
        if not np.isnan(outputs).all():
            note += " An output's loss here is over that of the best output in its own bucket."
    return Table("Ports", note, ["port", *columns], rows)


def _detectors(detector: DetectorCalibration) -> Table:
    """A row for each bucket, and under it one for each of its channels."""
    darks, rows = detector.dark_counts, []
    for number, efficiency in enumerate(detector.efficiency):
        dark = darks[number] if darks and darks[number:] else None
        rows.append([f"bucket {number}", f"{efficiency:.4f}", number_text(dark, ".2g")])
        buckets = (detector.buckets or ())[number : number + 1]
        for channel in (each for bucket in buckets for each in bucket.channels or ()):
            light = "merged light" if channel.output is None else f"output {channel.output}"
            dark_text = number_text(channel.dark_counts if darks else None, ".2g")
            rows.append(
                [f"channel {channel.number} ({light})", f"{channel.efficiency:.4f}", dark_text]
            )
    note = "Only ratios are measured. The best detector keeps the bench file's best efficiency."
    return Table("Detectors", note, ["detector", "relative efficiency", "darks per event"], rows)
