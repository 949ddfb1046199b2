"""The sentences of the methods paragraph on what was measured, and with what."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import PureWindowsPath
from statistics import fmean

from calibration.record import Calibration
from labctl.display.lab_book.notation import Plain
from labctl.display.lab_book.usage import groups_of, leaves_counts_out, run_names, used_parts
from labctl.display.text import rounding
from labctl.display.text.words import counted, duration, ket, listed
from labctl.physics.detection import Bucket
from labctl.reconstruct import Result
from labctl.store.records import Measurement, Run

# The arguments of `analyze` that replace the stored description of the detectors.
_DETECTOR_OPTIONS = {"efficiency", "dark_counts", "detectors", "readout"}
_FINEST_FIDELITY_PLACE = -6
_CHOICES = {
    "passes": "only the passes",
    "skip_passes": "without the passes",
    "since": "nothing before",
    "until": "nothing after",
    "skip": "without the times",
}


def bench_sentences(result: Result, runs: list[Run], n: Plain) -> list[str]:
    """The system, its schedule, the counts that were used, the detectors and the calibration."""
    photons, modes = n.formula(f"N = {result.photons}"), n.formula(f"M = {result.modes}")
    is_alone = len(used_parts(result)) < 2
    return [
        f"The experiment had {photons} photon{'s' * (result.photons > 1)} in {modes} modes.",
        *for_each_run(result, runs, lambda run: _origin(run, n)),
        *for_each_run(result, runs, lambda run: _schedule(run, n)),
        *_scan(result, n),
        *_counts(result, runs, n),
        *for_each_run(result, runs, lambda run: _detectors(buckets_of(result, run))),
        *for_each_run(result, runs, lambda run: _calibration(run, is_alone, n)),
    ]


def for_each_run(result: Result, runs: list[Run], describe: Callable[[Run], str]) -> list[str]:
    """What `describe` says of the runs: once if it holds for all, or else with their numbers."""
    by_text: dict[str, list[int | None]] = defaultdict(list)
    for run in runs:
        by_text[describe(run)].append(run.summary.run)
    if len(by_text) == 1 and len(runs) >= len(used_parts(result)):
        return list(by_text)
    return [f"For {run_names(numbers)}: {text}" for text, numbers in by_text.items() if text]


def buckets_of(result: Result, run: Run) -> tuple[Bucket, ...]:
    """The detectors that the analysis took for `run`. It is empty if they are not stored.

    A mean of runs that were fitted apart has the detectors of only one group.
    """
    used = result.used
    if used is None or groups_of(result) == 1:
        return result.buckets
    return () if _DETECTOR_OPTIONS & used.options.keys() else run.buckets


def _origin(run: Run, n: Plain) -> str:
    setup, found = run.setup, []
    if run.summary.kind == "imported":
        # This takes the last part of a path with either kind of slash.
        name = PureWindowsPath(setup.bench.name).name
        found.append(f"The counts are from the file {n.text(name)}.")
    elif run.summary.kind == "simulated":
        found.append(f"The simulated bench was {n.text(PureWindowsPath(setup.bench.name).name)}.")
    if (preparation := setup.experiment.preparation) is not None:
        fed = f"The nominal input was the Fock state {n.formula(ket(preparation.fock))}"
        if preparation.unitary is not None and run.summary.kind != "imported":
            fed += ", and the mesh that measured the state also prepared it from that input"
        found.append(f"{fed}.")
    return " ".join(found)


def _schedule(run: Run, n: Plain) -> str:
    schedule = run.setup.schedule
    size = counted(len(schedule), "configuration")
    text = f"The schedule ({n.text(schedule.name)}) had {size}"
    if run.setup.experiment.shuffle and run.summary.kind != "imported":
        text += ", measured in random order"
    if losses := run.setup.undone_loss_db:
        text += f", whose settings undid unequal input losses of up to {max(losses):.2f} dB"
    return f"{text}."


def _scan(result: Result, n: Plain) -> list[str]:
    if (scan := result.scan) is None:
        return []
    low, high = (n.formula(f"{end(scan.values):g}") for end in (min, max))
    extent = f"{low} to {high} {n.text(scan.unit)}".rstrip()
    text = f"It was repeated at {counted(len(scan.values), 'value')} of the {n.text(scan.knob)}"
    text += f", from {extent}"
    if len(scan.points) < len(scan.values):
        text += f", of which {len(scan.points):,} gave a result"
    return [f"{text}."]


def _counts(result: Result, runs: list[Run], n: Plain) -> list[str]:
    parts, taken = used_parts(result), _used_measurements(result, runs)
    text = f"The analysis used {counted(result.events, 'event')}"
    text += f" in which {counted(result.photons, 'photon')} {_were(result.photons)} detected"
    if len(parts) > 1:
        text += f", pooled from {run_names([part.run for part in parts])}"
    if taken and all(m.elapsed_s is not None for _, m in taken):
        passes = {(run.summary.run, m.repeat // run.setup.points) for run, m in taken}
        seconds = sum(m.elapsed_s or 0.0 for _, m in taken)
        text += f", from {counted(len(passes), 'pass')} over the schedule"
        if seconds:
            clock = "simulated bench time" if result.kind == "simulated" else "bench time"
            text += f" in {duration(seconds)} of {clock}"
    return [f"{text}.", *_left_out(result, n)]


def _were(number: int) -> str:
    return "was" if number == 1 else "were"


def _used_measurements(result: Result, runs: list[Run]) -> list[tuple[Run, Measurement]]:
    """The stored counts that the analysis used. It is empty unless their events add up to its own.

    They do not if the run went on after the analysis, or if a time was chosen within a pass.
    """
    passes = {part.uuid: set(part.passes) for part in used_parts(result)}
    taken = [
        (run, m)
        for run in runs
        for m in run.measurements
        if not passes or m.repeat // run.setup.points in passes.get(run.summary.uuid, ())
    ]
    events = sum(
        count for _, m in taken for each, count in m.counts.items() if sum(each) == result.photons
    )
    return taken if events == result.events else []


def _left_out(result: Result, n: Plain) -> list[str]:
    if result.used is None or not leaves_counts_out(result):
        return []
    dropped = sum(part.run_events - part.events for part in result.used.parts)
    choices = [f"{_CHOICES.get(name, name)} {text}" for name, text in result.used.selection.items()]
    how = f", by the choice: {n.text('; '.join(choices))}" if choices else ""
    if any("passes" in name for name in result.used.selection):
        how += " (counted from 0)"
    return [f"Another {counted(dropped, 'such event')} {_were(dropped)} left out{how}."]


def _detectors(buckets: Sequence[Bucket]) -> str:
    if not buckets:
        return ""
    kinds = [_detector_kind(bucket) for bucket in buckets]
    text = f"The photons were counted in {counted(len(buckets), 'bucket')}"
    if len(set(kinds)) == 1:
        return f"{text}, {'each ' * (len(buckets) > 1)}with {kinds[0]}."
    return f"{text}, with {listed(kinds)} respectively."


def _detector_kind(bucket: Bucket) -> str:
    if bucket.detectors is None:
        return "photon-number resolution"
    detectors = counted(bucket.detectors, "click detector")
    if not bucket.is_merged:
        return f"{detectors} on {counted(len(bucket.outputs), 'output')} of the chip"
    return f"{detectors} sharing its light" if bucket.detectors > 1 else detectors


def _calibration(run: Run, with_age: bool, n: Plain) -> str:
    setup, calibration = run.setup, run.calibration
    if calibration is None:
        return ""
    text = f"The chip was calibrated{_light(calibration)}"
    if calibration.method == "table":
        text = "The calibration of the chip was taken from a table"
    elif with_age and (age_s := setup.bench.calibration_age_s) is not None and age_s >= 0:
        text += f", {duration(round(age_s))} before the run"
    found = [f"{text}.", *_validation(calibration, n)]
    if {each.bench.calibration for each in setup.resumes} - {calibration.uuid}:
        found.append("The run was resumed with another calibration.")
    return " ".join(found)


def _light(calibration: Calibration) -> str:
    if calibration.processor is not None:
        seen = calibration.processor.seen
        return " with photons" if seen else " with a laser"
    if calibration.model.sight is not None:
        return " with photons"
    if not calibration.readings:
        return ""
    return " with a laser and with photons" if calibration.photon_inputs else " with a laser"


def _validation(calibration: Calibration, n: Plain) -> list[str]:
    if (checked := calibration.validation) is None:
        return []
    values = checked.amplitude_fidelity
    mean = fmean(values)
    # Two digits of the distance from 1, which is what the figure says.
    place = max(rounding.last_place(mean, abs(1 - mean)), _FINEST_FIDELITY_PLACE)
    shown = n.formula(rounding.down(mean, place))
    tested = (
        f"On {counted(len(values), 'further setting')}, its mean amplitude fidelity was {shown}."
    )
    return [tested] if checked.passed else [tested, n.strong("The calibration FAILED this test.")]
