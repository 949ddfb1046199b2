"""Sorting runs into groups that can be fitted as one, and joining each group into one `Run`.

Runs with the same settings, calibration and detectors become further passes of the first. Counts of
the same setting then add up, so every error but shot noise is shared by construction.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from labctl.experiment import fed_pattern
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.reconstruct import Data
from labctl.reconstruct.counts.systematics import KindChoice
from labctl.reconstruct.pooling.groups import can_average
from labctl.store.pooling.selecting import Part
from labctl.store.records import Run


@dataclass(frozen=True)
class Member:
    """The `part` of a run in an analysis, with the `buckets` and `source_kind` to assume."""

    part: Part
    buckets: tuple[Bucket, ...]
    source_kind: KindChoice | None

    @property
    def can_be_averaged(self) -> bool:
        """Whether its estimate could be averaged with another one."""
        setup = self.part.whole.setup
        return setup.experiment.scan is None and can_average(setup.schedule, setup.schedule)

    @cached_property
    def conditions(self) -> dict[str, object]:
        """What must be the same in runs that are fitted as one, by its name in a message."""
        run = self.part.whole
        setup, schedule, scan = run.setup, run.setup.schedule, run.setup.experiment.scan
        data = replace(run, measurements=run.measurements[:1]).data(self.buckets, self.source_kind)
        known = data.systematics
        light = _listed(known.fed_modes), _listed(known.prepared_modes)
        found: dict[str, object] = {
            "scan": scan and (scan.actuator, scan.phase_mode, scan.values, run.scan_unit),
            "schedule": (schedule, schedule.buckets, _listed(schedule.seconds)),
            "calibration": _calibrations(run),
            "wiring": (_listed(data.ports), setup.bench.wiring, data.has_transfers),
            "detectors": (self.buckets, data.has_patterns, _keeps_short_events(run)),
            "source": known.source_kind,
            "input state": light,
            "input phases": (setup.input_phases, known.plane),
        }
        if schedule.kind.whole_chip:
            found["input state"] = fed_pattern(setup.experiment), run.visibility, light
        if schedule.kind.import_only:
            # The outcomes that a table lists are those that were watched.
            found["rows"] = {m.configuration: set(m.counts) for m in run.measurements}
        if self.can_be_averaged:
            # Counts are expected to differ after a drift, which a test of the estimates allows for.
            found["drift"] = setup.drift_rad
        return found

    @cached_property
    def _transfers(self) -> dict[tuple[int, int], set[bytes]]:
        found, points = defaultdict(set), self.part.whole.setup.points
        for m in self.part.measurements:
            if m.transfer is not None:
                found[m.repeat % points, m.configuration].add(m.transfer.tobytes())
        return dict(found)

    def differences(self, other: "Member") -> list[str]:
        """The names of what keeps it from being fitted as one with `other`."""
        own, theirs = self.conditions, other.conditions
        if names := [name for name in own if name in theirs and own[name] != theirs[name]]:
            return names
        both = self._transfers.keys() & other._transfers.keys()
        is_alike = all(self._transfers[key] & other._transfers[key] for key in both)
        return [] if is_alike else ["transfer matrices"]


def _listed(values: Array | Sequence[Sequence[int]] | None) -> object:
    if values is None:
        return None
    return list(map(list, values)) if isinstance(values, Sequence) else values.tolist()


def _keeps_short_events(run: Run) -> bool:
    """Whether it has the events with a photon too few, which an imported table may leave out."""
    sizes = (sum(outcome) for m in run.measurements for outcome in m.counts)
    return run.summary.kind != "imported" or run.summary.photons - 1 in sizes


def _calibrations(run: Run) -> set[str | None]:
    return {run.setup.bench.calibration, *(each.bench.calibration for each in run.setup.resumes)}


@dataclass(frozen=True)
class Joined:
    """`members` that are fitted as one."""

    members: list[Member]

    @property
    def numbers(self) -> list[int]:
        """Those of its runs."""
        return [member.part.number for member in self.members]

    @property
    def name(self) -> str:
        """As in "runs 1, 2"."""
        return f"run{'s' if len(self.members) > 1 else ''} {', '.join(map(str, self.numbers))}"

    def with_apart(self, numbers: Container[int]) -> list["Joined"]:
        """It as several groups, in which each run with one of those `numbers` is alone."""
        apart = [Joined([member]) for member in self.members if member.part.number in numbers]
        if not apart:
            return [self]
        others = [member for member in self.members if member.part.number not in numbers]
        return [Joined(others), *apart] if others else apart

    @property
    def member_of_pass(self) -> list[int]:
        """For each pass of `run`, the index of the member that it is from."""
        counts = (member.part.whole.setup.passes for member in self.members)
        return [index for index, count in enumerate(counts) for _ in range(count)]

    @cached_property
    def run(self) -> Run:
        """The first member, with the others as further passes, and with the largest drift."""
        runs = [member.part.as_complete_run() for member in self.members]
        measurements, rounds = [], 0
        for run in runs:
            measurements += [replace(m, repeat=rounds + m.repeat) for m in run.measurements]
            rounds += run.setup.rounds
        first = runs[0]
        length = {"passes": rounds // first.setup.points, "precision": None}
        setup = replace(
            first.setup,
            experiment=first.setup.experiment.model_copy(update=length),
            caveats=_caveats(runs),
            pass_shots=None,
            drift_rad=max(run.setup.drift_rad or 0.0 for run in runs) or None,
        )
        summary = replace(first.summary, completed=len(measurements))
        damaged = [row for run in runs for row in run.damaged]
        return Run(summary, setup, measurements, [], damaged, first.calibration)

    @cached_property
    def data(self) -> Data:
        """The counts of `run`, for a test that needs no target."""
        return self.run.data(self.members[0].buckets, self.members[0].source_kind)


def _caveats(runs: Sequence[Run]) -> list[str]:
    """Each caveat once. One that not all runs have says which do, unless it names its run."""
    found = []
    for caveat in dict.fromkeys(each for run in runs for each in run.setup.caveats):
        having = [str(run.summary.run) for run in runs if caveat in run.setup.caveats]
        is_clear = len(having) == len(runs) or caveat.startswith(f"Run {having[0]} ")
        found.append(caveat if is_clear else f"In run {', '.join(having)}: {caveat}")
    return found


def grouped(members: Sequence[Member]) -> list[Joined]:
    """The `members` in as few groups as can each be fitted as one."""
    groups: list[list[Member]] = []
    for member in members:
        fitting = (group for group in groups if not any(map(member.differences, group)))
        if (group := next(fitting, None)) is None:
            groups.append([member])
        else:
            group.append(member)
    return [Joined(group) for group in groups]


def origins_of(groups: Sequence[Joined], efficiency_std: float) -> list[dict[str, Hashable]]:
    """For each group, labels that differ where its errors are independent of another group's.

    The noise of a calibration is its own only if it was fitted afresh. One that was refreshed,
    refined or refitted keeps errors of another, so then all the groups are taken to share theirs.
    The detectors' errors are shared too if the user has stated any, as with an `efficiency_std`.
    """
    members = [group.members[0] for group in groups]
    runs = [member.part.whole for member in members]
    origins: list[dict[str, Hashable]] = [{} for _ in groups]
    for run in runs:
        if len(_calibrations(run)) > 1 or (run.calibration and run.calibration.method != "fit"):
            return origins
    is_stated = efficiency_std or any(m.buckets != m.part.whole.buckets for m in members)
    for labels, run in zip(origins, runs, strict=True):
        if run.calibration is None:
            continue
        # By content: a calibration that is simulated again with its seed has the same errors.
        labels["calibration"] = run.calibration.model.model_dump_json()
        if run.calibration.detector is not None and not is_stated:
            detectors = run.calibration.detector.model_dump_json()
            labels |= {"efficiencies": detectors, "crosstalk": detectors}
    return origins
