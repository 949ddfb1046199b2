"""What an export loses of a run, so that an import of it would not give the run's result."""

from dataclasses import dataclass
from pathlib import Path

from labctl.errors import first_few
from labctl.reconstruct import Data, Result
from labctl.reconstruct.analysis.input_losses import unequal_inputs_warning
from labctl.reconstruct.counts.levels import by_setting
from labctl.reconstruct.errors.input_phases import caveat_of
from labctl.store.archive import SUFFIX
from labctl.store.records import Run

# Each loss by its name, with words that complete "The file lacks ...".
Named = dict[str, str]
# The options of `analyze` that correct what the run has stored of its bench.
_CORRECTIONS = (
    "efficiency",
    "dark_counts",
    "detectors",
    "readout",
    "efficiency_std",
    "source_kind",
)


@dataclass(frozen=True)
class Losses:
    """What a file lacks of its run.

    Attributes:
        lost: What changes the numbers, the error bars or the warnings of an import.
        left_out: What only describes the run.
        advice: How to keep what is `lost`.
    """

    lost: Named
    left_out: Named
    advice: str

    def warning(self, path: Path) -> str | None:
        """The words for the user, if anything is `lost`."""
        if not self.lost:
            return None
        listed = "".join(f"  - {words}\n" for words in self.lost.values())
        return f"{path} cannot give this run's result again. It lacks:\n{listed}{self.advice}"


def losses_of(run: Run, newest: Result | None, suffix: str, has_patterns: bool) -> Losses:
    """The losses of `run`, whose result is its `newest` analysis, in a file with that `suffix`.

    A .csv file `has_patterns`, or has only their sums.
    """
    number, is_table = run.summary.run, suffix == ".csv"
    damage = _damage(run)
    if suffix == SUFFIX:
        return Losses(damage, {}, f"`labctl resume {number}` measures those counts again.")
    advice = f"An archive keeps all that is stored: `labctl export {number} run{SUFFIX}`."
    if run.setup.schedule.kind.from_script:
        # Nothing analyses it, so it has no result to lose.
        return Losses(damage, _left_out_of_record(run, is_table), advice)
    left_out = _description(run) if is_table else {}
    if any(each.finished_at for each in run.measurements):
        left_out["times"] = "the times of the counts and the chip's settings"
    if run.setup.experiment.scan is not None:
        words = "a form that `labctl import` takes: a scan moves only as an archive"
        return Losses({"scan": words} | damage, left_out, advice)
    data = run.data()
    in_arrays = _lost_in_a_table(run, data, has_patterns) if is_table else {}
    everywhere = _lost_outside_an_archive(data) | _choices_of(newest) | damage
    if in_arrays:
        first = "the first" if len(in_arrays) == 1 else f"the first {len(in_arrays)}"
        has = f"{first} of those" if everywhere else "all of that"
        advice = (
            f"A .npz export has {has}: import it in place of the table, or beside it with "
            f"--transfer. {advice}"
        )
    return Losses(in_arrays | everywhere, left_out, advice)


def _damage(run: Run) -> Named:
    rows = len(run.damaged)
    return {"damaged": f"the counts of {rows} damaged row{'s' * (rows > 1)}"} if rows else {}


def _lost_in_a_table(run: Run, data: Data, has_patterns: bool) -> Named:
    """What the description and the arrays of the other formats keep."""
    summary, setup, known = run.summary, run.setup, data.systematics
    kind, lost = setup.schedule.kind, {}
    if not (setup.schedule.gives_operators or kind.import_only):
        lost["experiment"] = "the experiment, which says what was measured (see --experiment)"
    if properties := _detector_properties(data):
        lost["detectors"] = f"the detectors' {first_few(properties)}; an import takes ideal ones"
    if data.has_patterns and not has_patterns:
        lost["patterns"] = "the click patterns, of which it has only the sums (see --patterns)"
    if any(each.accidentals for each in run.measurements):
        lost["accidentals"] = "the delayed window, which measures the accidentals"
    if data.has_transfers:
        lost["transfers"] = "the chip's transfer matrices"
    if cause := unequal_inputs_warning(data):
        lost["input_losses"] = f"the inputs' losses, without which it gives another state. {cause}"
    if known.source_kind:
        lost["source_kind"] = (
            f"the kind of source ({known.source_kind}), by which surplus photons are taken out"
        )
    uses_inputs = known.fed_modes is not None and (data.short_events or data.has_transfers)
    if uses_inputs and "experiment" not in lost:
        lost["preparation"] = "the photons' inputs and their preparation (see --experiment)"
    if kind.whole_chip and run.visibility is not None:
        lost["visibility"] = "the photons' visibility, which the predictions assume"
    if kind.whole_chip and any(each.exposure_s for each in run.measurements):
        lost["exposures"] = "the counting times, without which there are no rates"
    if caveat_of(setup.input_phases, setup.schedule):
        lost["input_phases"] = f"the warning that the input phases are {setup.input_phases}"
    if setup.caveats:
        lost["caveats"] = "the warnings that go with every result of the run"
    if summary.completed + len(run.damaged) < summary.total:
        lost["unfinished"] = (
            f"the warning that the run is unfinished: {summary.completed} of {summary.total} stored"
        )
    return lost


def _detector_properties(data: Data) -> list[str]:
    """The ways in which the detectors are not ideal. A loss that all share cancels in a state."""
    buckets = data.buckets
    efficiencies = {bucket.efficiency for bucket in buckets}
    gives_rates = data.schedule.kind.whole_chip
    has = {
        "efficiencies": len(efficiencies) > 1 or (gives_rates and efficiencies != {1}),
        "dark counts": any(bucket.dark_counts for bucket in buckets),
        "saturation": any(bucket.detectors for bucket in buckets),
        "readouts": data.has_readout,
        "channels": any(bucket.channels for bucket in buckets),
    }
    return [name for name, differs in has.items() if differs]


def _lost_outside_an_archive(data: Data) -> Named:
    known, lost = data.systematics, {}
    if (known.chip and known.chip.is_assessed) or known.efficiency_std or any(known.plane.values()):
        lost["calibration"] = "the calibration's errors, without which the error bars are too small"
    if known.crosstalk:
        lost["crosstalk"] = "the crosstalk between the detectors, which the calibration measured"
    if len(data.by_pass) > 1:
        lost["passes"] = (
            f"the {len(data.by_pass)} passes, of which it has the sum: a drift no longer shows, "
            "and no pass can be left out"
        )
    configurations = {record.configuration for record in data.records}
    if data.has_transfers and len(by_setting(data.records)) > len(configurations):
        lost["recalibration"] = "which counts were taken before the chip was calibrated again"
    return lost


def _choices_of(newest: Result | None) -> Named:
    """What the `newest` analysis was told, and that of an import would have to be told again."""
    if newest is None or (used := newest.used) is None:
        return {}
    lost, which = {}, f"analysis {newest.analysis}"
    if not used.whole_run:
        lost["selection"] = f"the choice of runs, passes or times that {which} was made from"
    if corrected := [name for name in _CORRECTIONS if name in used.options]:
        lost["options"] = f"the {first_few(corrected)} given to {which}, in place of the stored"
    return lost


def _description(run: Run) -> Named:
    """What a table leaves out although no number depends on it."""
    experiment = run.setup.experiment
    present = {
        "simulated": ("the mark that it is simulated", run.summary.kind == "simulated"),
        "target": ("the target", experiment.target_table()),
        "metadata": ("the metadata", run.summary.metadata),
        "notes": ("the notes", any(entry.level == "note" for entry in run.log)),
    }
    return {name: words for name, (words, value) in present.items() if value}


def _left_out_of_record(run: Run, is_table: bool) -> Named:
    left_out = {"script": f"what `labctl import` needs, which only a {SUFFIX} archive has"}
    if is_table:
        left_out |= {"settings": "the unitaries, the chip's settings and the detectors"}
        left_out |= _description(run)
    return left_out
