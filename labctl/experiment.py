"""What the user asks for: the contents of an experiment file."""

import unicodedata
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from calibration.mesh.circuits import matrix_of
from labctl.formats.matrices.reader import read_matrix
from labctl.metadata import Metadata, checked_metadata
from labctl.physics import fock
from labctl.physics.fock import Array
from labctl.physics.pure_target import PureTarget, require_size
from labctl.physics.state import State
from labctl.plain_numbers import plain
from labctl.progress import StageProgress, no_progress
from labctl.scan_table import ScanTable
from labctl.schedules import Schedule
from labctl.schedules.kind import Request, ScheduleKind
from labctl.schedules.table import DEFAULT_KIND, KINDS
from labctl.schedules.undoing import undoing_losses
from labctl.schedules.unitaries import MAX_UNITARIES

# More than any bench can count, and small enough for a float to hold a count exactly.
MAX_SHOTS = 10**12
# Every pass stores a row for each configuration, so this bounds the size of a run.
MAX_PASSES = 1000
_OF_A_STATE = ("state", "preparation", "target_spec", "parties", "scan")


def _as_pair(value: Any) -> Any:
    return (value.real, value.imag) if isinstance(value, int | float | complex) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false")
    return value


Pair = Annotated[tuple[float, float], BeforeValidator(_as_pair)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]


def as_matrix(rows: list[Any]) -> Array:
    """Rows of [re, im] pairs, or a list of such matrices, as a complex array."""
    return np.asarray(np.array(rows) @ [1, 1j])


def _unitary(rows: list[list[Pair]]) -> list[list[Pair]]:
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("the matrix must be square")
    matrix = as_matrix(rows)
    off = np.abs(fock.dagger(matrix) @ matrix - np.eye(len(rows))).max()
    if not off <= 1e-6:
        raise ValueError(
            f"the matrix is not unitary: U^dagger U deviates from the identity by {off:.1e}; "
            "give its entries to at least 7 decimals"
        )
    return rows


def _from_file(given: Any, info: ValidationInfo) -> Any:
    """A matrix as rows. A file's name is relative to the experiment file's folder, if any."""
    if not isinstance(given, str | PathLike):
        return plain(matrix_of(given))
    folder = (info.context or {}).get("folder", Path())
    return read_matrix(folder / str(given).replace("\\", "/")).tolist()


Unitary = Annotated[list[list[Pair]], BeforeValidator(_from_file), AfterValidator(_unitary)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _without_numpy(cls, table: Any) -> Any:
        return plain(table)


class StateSpec(_Table):
    """A state of the photons. Give one of `amplitudes`, `fock`, `random` and `mixture`.

    Attributes:
        amplitudes: The amplitude of each Fock state, as in `{ "1,1,0" = 1, "0,1,1" = [0, 1] }`. An
            amplitude is a real number or `[re, im]`. The state is normalised for you.
        fock: The number of photons in each mode, as in `[1, 1, 0]`.
        random: The seed of a random pure state, drawn uniformly (from the Haar measure). The same
            seed always gives the same state.
        mixture: The parts of a mixed state. Each is a state with a `weight`, as in
            `[{ weight = 0.9, fock = [1, 1, 0] }, { weight = 0.1, random = 7 }]`.
        unitary: A matrix U[output, input] on the modes, through which the state then passes.
        white: The share of the state that is replaced by the maximally mixed state.
        weight: The share of this part in a `mixture`. The weights need not add up to 1.
    """

    amplitudes: dict[str, Pair] | None = None
    fock: list[Annotated[Whole, Field(ge=0)]] | None = None
    random: Whole | None = Field(default=None, ge=0)
    mixture: list["StateSpec"] | None = Field(default=None, min_length=1, max_length=200)
    unitary: Unitary | None = None
    white: float = Field(default=0.0, ge=0, le=1)
    weight: float = Field(default=1.0, gt=0, le=1e100)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = (self.amplitudes, self.fock, self.random, self.mixture)
        if sum(form is not None for form in forms) != 1:
            raise ValueError("give exactly one of amplitudes, fock, random and mixture")
        return self

    @property
    def has_unitary(self) -> bool:
        """Whether it, or a part of its mixture, passes through a unitary."""
        return self.unitary is not None or any(part.has_unitary for part in self.mixture or ())

    def build(self, modes: int, photons: int, table: str = "state") -> State:
        """The normalised state of N `photons` in M `modes`. Error messages name the `table`.

        rho = (1 - white) G(U) rho_0 G(U)^dagger + white / d, where G(U) is the N-photon matrix of
        `unitary` and d the Fock dimension. A mixture's rho_0 is the weighted mean of its parts.
        """
        if self.mixture is None:
            state = State(modes, photons, self._vector(modes, photons, table)[None])
        else:
            total = sum(part.weight for part in self.mixture)
            parts = [
                (part.weight / total, part.build(modes, photons, table)) for part in self.mixture
            ]
            vectors = np.concatenate([np.sqrt(w) * part.vectors for w, part in parts])
            state = State(modes, photons, vectors, sum(w * part.white for w, part in parts))
        vectors = state.vectors
        if self.unitary is not None:
            if len(self.unitary) != modes:
                raise ValueError(f"{table}.unitary must be {modes} by {modes}")
            vectors = state.transformed(as_matrix(self.unitary))
        kept = 1 - self.white
        return State(modes, photons, np.sqrt(kept) * vectors, self.white + kept * state.white)

    def _vector(self, modes: int, photons: int, table: str) -> Array:
        vector = np.zeros(fock.dimension(modes, photons), dtype=complex)
        if self.random is not None:
            # Stored runs name their target by this seed, and only RandomState's stream is frozen.
            seed = np.frombuffer(self.random.to_bytes(32, "little"), dtype="<u4")
            vector += np.random.RandomState(seed).normal(size=(len(vector), 2)) @ [1, 1j]
        elif self.fock is not None:
            vector[_pattern_index(",".join(map(str, self.fock)), modes, photons, table)] = 1
        else:
            given = self.amplitudes or {}
            places = [_pattern_index(key, modes, photons, table) for key in given]
            if len(set(places)) < len(places):
                raise ValueError(f"{table}.amplitudes names one pattern twice")
            vector[places] = [complex(*pair) for pair in given.values()]
        if not vector.any():
            raise ValueError(f"{table}.amplitudes are all zero")
        vector /= np.abs(vector).max()
        return np.asarray(vector / np.linalg.norm(vector))


def _pattern_index(text: str, modes: int, photons: int, table: str) -> int:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != modes or not all(part.isdecimal() for part in parts):
        raise ValueError(f"{table}: {text!r} must be {modes} photon numbers, one for each mode")
    pattern = [int(part) for part in parts]
    if sum(pattern) != photons:
        raise ValueError(f"{table}: {text!r} has {sum(pattern)} photons, but photons = {photons}")
    return int(fock.index_of(np.repeat(np.arange(modes), pattern), modes))


class Preparation(_Table):
    """A state that the chip makes itself, from a Fock state at its inputs.

    Attributes:
        fock: The number of photons that the source feeds into each mode, as in `[1, 1, 0]`.
        unitary: The matrix U[output, input] that the chip applies to those photons before it
            measures them. Without it, the Fock state itself is measured.
    """

    fock: list[Annotated[Whole, Field(ge=0)]]
    unitary: Unitary | None = None

    @property
    def lit_modes(self) -> list[int]:
        """The modes that the source feeds."""
        return [mode for mode, photons in enumerate(self.fock) if photons]

    def matrix(self) -> Array:
        """The unitary nearest to `unitary`, whose entries are rounded. By default the identity."""
        if self.unitary is None:
            return np.eye(len(self.fock), dtype=complex)
        left, _, right = np.linalg.svd(as_matrix(self.unitary))
        return np.asarray(left @ right)

    def state(self) -> StateSpec:
        """The state that it makes."""
        return StateSpec(fock=self.fock, unitary=self.unitary)


class Experiment(_Table):
    """An experiment: what to measure, and for how long. A run needs exactly one of `shots`,
    `total_shots`, `exposure_s` and `precision`.

    A matrix is a list of rows or a file's name. In Python it may also be an array or a Perceval
    circuit.

    Attributes:
        modes: The number of modes of the state, M. Most schedules need a chip with 2M modes.
        photons: The number of photons in the state, N.
        shots: The accepted events to count for each configuration in each pass. Some schedules
            share them unequally, and this is then their mean.
        total_shots: The accepted events to count in the whole run. In a scan it is for each point.
        exposure_s: The time to count for each configuration in each pass. It is shared as `shots`
            are.
        precision: The error bar to reach. The run adds shuffled passes until no error bar of its
            result is larger, so leave out `passes`. In a scan it is for each point.
        max_duration_s: The most bench time that a run with a `precision` may take. In a scan it is
            for all the points together.
        schedule: The kind of schedule, which decides what the run determines.
        unitary: The matrix on the modes whose expectation value the `expectation` schedule
            measures.
        unitaries: The matrices U[output, input] that the `unitaries` schedule applies, one after
            another.
        visibility: The photons' two-photon visibility, for the predictions of the `unitaries`
            schedule. Without it they use that of a calibration with photons, or else 1.
        passes: How many times the run goes through the schedule. Several passes let labctl notice
            a drift.
        shuffle: Whether each pass takes the configurations, and the points of a scan, in a new
            random order. A slow drift then averages out.
        undo_input_losses: Whether the settings compensate for unequal losses at the chip's inputs.
            It matters only for a state from outside on a calibrated chip.
        parties: Two lists of modes between which entanglement is tested, as in `[[0, 1], [2, 3]]`.
            Each mode must be in one of them, and the target must be pure.
        state: A state that is made outside the chip. A simulated source emits it, but a real bench
            applies nothing of it, not even its `unitary`. If there is also a `preparation`, a
            simulated source feeds this state into it in place of `fock`.
        preparation: A state that the chip makes itself, from a Fock state at its inputs.
        scan: A knob, and the values of it at which the experiment is repeated.
        metadata: Your own keys, by which you can find the run again. Each has a text, a number,
            or true or false, as in `sample = "QD 7"`.
        target_spec: The state with which a fidelity compares the result. Without it, the target is
            the prepared state, or else `state`.
    """

    model_config = ConfigDict(serialize_by_alias=True)

    modes: Whole
    photons: Whole
    shots: Whole | None = Field(default=None, ge=1, le=MAX_SHOTS)
    total_shots: Whole | None = Field(default=None, ge=1, le=MAX_SHOTS)
    exposure_s: float | None = Field(default=None, gt=0, le=86400)
    precision: float | None = Field(default=None, ge=1e-5, le=0.2)
    max_duration_s: float | None = Field(default=None, gt=0)
    schedule: str = DEFAULT_KIND.name
    unitary: Unitary | None = None
    unitaries: list[Unitary] | None = Field(default=None, min_length=1, max_length=MAX_UNITARIES)
    visibility: float | None = Field(default=None, ge=0, le=1)
    passes: Whole = Field(default=1, ge=1, le=MAX_PASSES)
    shuffle: bool = False
    undo_input_losses: bool = True
    parties: list[list[Whole]] | None = None
    state: StateSpec | None = None
    preparation: Preparation | None = None
    scan: ScanTable | None = None
    metadata: Annotated[Metadata, BeforeValidator(checked_metadata)] | None = None
    # The method `target` is released under that name, so the table has another one here.
    target_spec: StateSpec | None = Field(default=None, alias="target")

    @field_validator("schedule", mode="before")
    @classmethod
    def _known_schedule(cls, name: Any) -> str:
        if isinstance(name, str):
            name = unicodedata.normalize("NFKC", name).strip().lower()
            if name in KINDS:
                return str(name)
        *others, last = (repr(name) for name, kind in KINDS.items() if not kind.from_script)
        raise PydanticKnownError("literal_error", {"expected": f"{', '.join(others)} or {last}"})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if kind_of(self).from_script and self.model_fields_set.isdisjoint(_OF_A_STATE):
            # A script's record has the chip's size, and no state that could be too large.
            return self
        fock.check_size(self.modes, self.photons)
        if self.scan is not None and self.scan.phase_mode is not None:
            _check_phase_scan(self, self.scan.phase_mode)
        at_point(self, 0)._check_one_point()
        return self

    def _check_one_point(self) -> None:
        if not kind_of(self).import_only:
            self._check_length()
        _check_schedule_keys(self)
        kind_of(self).check(request_of(self))
        if self.preparation and len(self.preparation.fock) != self.modes:
            raise ValueError(f"preparation.fock must be {self.modes} photon numbers")
        prepared = self.preparation.state() if self.preparation else None
        tables = {"state": self.state, "preparation": prepared, "target": self.target_spec}
        for name, spec in tables.items():
            if spec is not None:
                spec.build(self.modes, self.photons, name)
        if self.parties is not None:
            _check_parties(self.parties, self.modes)
        if self.parties is not None or kind_of(self).certifies:
            self._require_pure_target()

    def _check_length(self) -> None:
        ways = (self.shots, self.total_shots, self.exposure_s, self.precision)
        if sum(way is not None for way in ways) > 1:
            raise ValueError("give only one of shots, total_shots, exposure_s and precision")
        if self.precision is None and self.max_duration_s is not None:
            raise ValueError("max_duration_s is only for a run with a precision")
        if self.precision is not None and self.passes != 1:
            raise ValueError("a run with a precision chooses its own passes; leave out passes")

    def _require_pure_target(self) -> None:
        what = f'schedule = "{self.schedule}"' if kind_of(self).certifies else "parties"
        if self.target() is None:
            raise ValueError(f"{what} needs a [target], [preparation] or [state] to compare with")
        require_size(self.modes, self.photons)
        if pure_target_of(self) is None:
            raise ValueError(
                f"{what} needs a pure target, and this one is mixed; give the intended state as "
                "[target], without `white` or `mixture`"
            )

    def target_table(self) -> StateSpec | None:
        """The description of the intended state, if one is given that holds at every point."""
        if self.scan is not None and self.scan.phase_mode is not None:
            return self.target_spec
        prepared = self.preparation.state() if self.preparation else None
        return self.target_spec or prepared or self.state

    def target(self) -> State | None:
        """The intended state, if one is given."""
        spec = self.target_table()
        return spec.build(self.modes, self.photons) if spec else None

    def source_state(self) -> StateSpec | None:
        """What enters the chip, if the experiment says."""
        if self.state is None and self.preparation is not None:
            return StateSpec(fock=self.preparation.fock)
        return self.state


def at_point(experiment: Experiment, point: int) -> Experiment:
    """The experiment that measures one `point` of a scan alone. Any other is returned as it is.

    A phase phi replaces the preparation's unitary U by P U, where P is diagonal with exp(i phi) in
    the scanned modes. A schedule for the whole chip then has W P U in place of each matrix W.
    """
    scan, preparation, kind = experiment.scan, experiment.preparation, kind_of(experiment)
    if scan is None:
        return experiment
    changes: dict[str, Any] = {"scan": None}
    if scan.phase_mode is not None and preparation is not None:
        unitary = preparation.matrix()
        unitary[scan.phase_mode] *= np.exp(1j * scan.values[point])
        if kind.whole_chip:
            whole = [_as_rows(as_matrix(rows) @ unitary) for rows in experiment.unitaries or ()]
            changes |= {
                "unitaries": whole or None,
                "preparation": Preparation(fock=preparation.fock),
            }
        else:
            changes["preparation"] = preparation.model_copy(update={"unitary": _as_rows(unitary)})
        if kind.for_target:
            changes["target_spec"] = experiment.target_spec or preparation.state()
    return experiment.model_copy(update=changes)


def schedule_at_point(first: Schedule, experiment: Experiment) -> Schedule:
    """The schedule of a scan's point, from its `experiment` and the `first` point's schedule."""
    if not first.kind.whole_chip:
        return first
    return replace(first, bases=build_schedule(experiment).bases)


def _as_rows(matrix: Array) -> list[list[tuple[float, float]]]:
    return [[(entry.real, entry.imag) for entry in row] for row in matrix.tolist()]


def _check_phase_scan(experiment: Experiment, shifted: list[int]) -> None:
    modes, preparation = experiment.modes, experiment.preparation
    if preparation is None or preparation.unitary is None:
        raise ValueError(
            "scan.phase_mode needs a [preparation] with a unitary, after which the phase acts. "
            "On a Fock state alone, a phase changes nothing"
        )
    if max(shifted) >= modes or len(set(shifted)) < len(shifted):
        raise ValueError(f"scan.phase_mode must name different modes from 0 to {modes - 1}")
    matrices = {f"unitaries.{i}": rows for i, rows in enumerate(experiment.unitaries or ())}
    for name, rows in (matrices | {"preparation.unitary": preparation.unitary}).items():
        if len(rows) != modes:
            raise ValueError(f"{name} must be {modes} by {modes}")
    if len(preparation.fock) != modes:
        raise ValueError(f"preparation.fock must be {modes} photon numbers")


def with_metadata(experiment: Experiment, metadata: Any) -> Experiment:
    """`experiment` with the keys of `metadata` beside its own, or in their place."""
    if not metadata:
        return experiment
    merged = checked_metadata((experiment.metadata or {}) | checked_metadata(metadata))
    return experiment.model_copy(update={"metadata": merged})


def pure_target_of(experiment: Experiment) -> PureTarget | None:
    """The target with its parties, if it is pure."""
    return PureTarget.of(experiment.target(), experiment.parties)


def fed_pattern(experiment: Experiment) -> list[int]:
    """The photons in each input, if a plain Fock state enters the chip. Otherwise it is empty."""
    pattern, white = _entering_fock_state(experiment)
    return [] if white else pattern


def _entering_fock_state(experiment: Experiment) -> tuple[list[int], float]:
    """The `fock` and `white` of a `Request`."""
    state = experiment.preparation.state() if experiment.preparation else experiment.state
    if state is None or state.unitary is not None:
        return [], 0.0
    return state.fock or [], state.white


def _check_schedule_keys(experiment: Experiment) -> None:
    """Refuse a key that belongs to another schedule, or the lack of one that this one needs."""
    own = kind_of(experiment)
    for kind in KINDS.values():
        for key in (*kind.needs_keys, *kind.allows_keys):
            is_given = getattr(experiment, key) is not None
            is_stray = is_given and key not in (*own.needs_keys, *own.allows_keys)
            if key in kind.needs_keys and (is_stray or (kind is own and not is_given)):
                raise ValueError(f'{key} and schedule = "{kind.name}" need each other')
            if is_stray:
                raise ValueError(f'{key} is only for schedule = "{kind.name}"')


def _check_parties(parties: list[list[int]], modes: int) -> None:
    if len(parties) != 2 or not all(parties):
        raise ValueError("parties must be two lists of modes, as in [[0, 1], [2, 3]]")
    if sorted(parties[0] + parties[1]) != list(range(modes)):
        raise ValueError(f"parties must hold each of the modes 0 to {modes - 1} exactly once")


def kind_of(experiment: Experiment) -> ScheduleKind:
    """The entry of `KINDS` that `experiment` names."""
    return KINDS[experiment.schedule]


def require_runnable(experiment: Experiment) -> None:
    """Refuse an `experiment` whose schedule is only for counts that were measured elsewhere."""
    if kind_of(experiment).import_only:
        build_schedule(experiment)


def request_of(experiment: Experiment) -> Request:
    """What the schedule may know of `experiment`."""
    matrices = [experiment.unitary] if experiment.unitary else experiment.unitaries or []
    pattern, white = _entering_fock_state(experiment)
    return Request(
        modes=experiment.modes,
        photons=experiment.photons,
        matrices=[as_matrix(rows) for rows in matrices],
        fock=pattern,
        white=white,
        names_target=bool(experiment.parties or experiment.target_spec),
        target=experiment.target,
        pure_target=partial(pure_target_of, experiment),
    )


def build_schedule(
    experiment: Experiment,
    settling_ratio: float = 0.0,
    passed: Array | None = None,
    progress: StageProgress = no_progress,
) -> Schedule:
    """The configurations that `experiment` asks for.

    Args:
        settling_ratio: The time for one reconfiguration over the run's whole counting time.
        passed: The inputs' relative power transmissions (M,), if the settings are to undo them.
        progress: Follows the search, for a schedule that needs one.
    """
    request = replace(
        request_of(experiment), settling_ratio=settling_ratio, passed=passed, progress=progress
    )
    return undoing_losses(kind_of(experiment).build(request), passed)
