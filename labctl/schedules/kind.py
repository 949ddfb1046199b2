"""What a kind of schedule tells the rest of labctl. `table` lists the kinds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from labctl.formats.table import Table
from labctl.physics.fock import Array
from labctl.physics.pure_target import PureTarget
from labctl.physics.state import State
from labctl.progress import StageProgress, no_progress

if TYPE_CHECKING:
    from labctl.schedules.schedule import Schedule

# What a schedule's counts determine. It selects the analysis, the forecast and the display:
#   hw: every <L(k, l)>, and so rho_HW          values: only the schedule's own observables
#   fock: the whole Fock-space state            state: the fidelity of the state with a target
#   patterns: only the click patterns           open: not known before the matrices are analysed
Goal = Literal["hw", "fock", "values", "state", "patterns", "open"]


@dataclass(frozen=True)
class Request:
    """What an experiment and its bench say that a schedule may depend on.

    Attributes:
        modes, photons: M and N.
        matrices: The experiment's `unitary` as a list of one, or its `unitaries`.
        fock: The photons in each input, if a Fock state enters the chip. Otherwise it is empty.
        white: The fraction of that state which is replaced by the maximally mixed one.
        names_target: Whether the experiment has a [target] table or `parties`.
        target, pure_target: Functions that build the intended state, if there is one.
        settling_ratio: The time for one reconfiguration over the run's whole counting time.
        passed: The relative power (M,) that each input passes, if the settings are to undo that.
        settings: The number of matrices that come with an imported table, if any do.
        progress: A search for settings calls it often, and may be ended by it.
    """

    modes: int
    photons: int
    matrices: list[Array]
    fock: list[int]
    white: float
    names_target: bool
    target: Callable[[], State | None]
    pure_target: Callable[[], PureTarget | None]
    settling_ratio: float = 0.0
    passed: Array | None = None
    settings: int | None = None
    progress: StageProgress = no_progress


@dataclass(frozen=True)
class Figure:
    """A real number, at most 1, that follows from the values of a schedule's observables.

    Attributes:
        field: The field of `Result` that gets it, and its `_std` and `_interval`.
        of: The figure (...) from the values (..., K).
        least: Its lowest possible value.
        note: What the result should say of it, given the estimated values (K,).
    """

    field: str
    of: Callable[[Array], Array]
    least: float = 0
    note: Callable[[Array], str] | None = None


@dataclass(frozen=True)
class ScheduleKind:
    """One value of an experiment's `schedule`. Only `name` and `build` are required.

    Attributes:
        name: As users write it and runs store it. The `Schedule` that `build` gives has it too.
        build: The schedule for a chip with equal inputs. Raises `InputError` if there is none.

        needs_keys, allows_keys: Keys of an experiment that only this kind takes.
        check: Raises `ValueError` for an experiment that it cannot take, as soon as that is read.

        bucket_per_mode: Each mode has a detector of its own, and there is no DQC1 circuit.
        whole_chip: The matrices go on the chip as they are, and no state is reconstructed.
        import_only: It has no matrices of its own, and `build` refuses. They come with a table,
            which also shows the outcomes that were watched: those that it lists, even with 0.
        from_script: Its runs are the records of `connect`. Each count is a configuration with a
            unitary of its own, however short the `Schedule` is. Nothing analyses or resumes them.
        for_fock_state: It is only for a Fock state, which has no input phases, and which losses
            at the inputs do not filter.
        certifies: It measures the fidelity with a pure target, and allows for input losses itself.
        for_target: Its settings are chosen for the target, which a scan must therefore keep.
        uses_settling_ratio: It has fewer configurations on a chip that is slow to reconfigure.
        norm_label: The label that goes to the extra configuration of `undoing`, given M. By
            default, one that the schedule has no other use for.

        parity_formula: The observables (batch, K) from the parities (batch, configurations), if
            there is a closed form.
        lit_modes: The modes that can hold photons, if not all of them.
        figure: The number to quote besides the observables' values, given the target.

        compared_for: `plan --precision` offers it to experiments with these goals.
        precision_words: What its precision is the error of.

        column_rank: How surely a count table's columns show this kind, if no experiment comes with
            it: None if they do not, and else the highest wins. It may raise `InputError`.
        from_table: The schedule that a count table was taken with, if `build` cannot give it
            again. The last argument says whether the table has a configuration for the norm.
    """

    name: str
    build: Callable[[Request], "Schedule"]

    needs_keys: tuple[str, ...] = ()
    allows_keys: tuple[str, ...] = ()
    check: Callable[[Request], None] = lambda _: None

    bucket_per_mode: bool = False
    whole_chip: bool = False
    import_only: bool = False
    from_script: bool = False
    for_fock_state: bool = False
    certifies: bool = False
    for_target: bool = False
    uses_settling_ratio: bool = False
    norm_label: Callable[[int], Array] | None = None

    parity_formula: Callable[["Schedule", Array], Array] | None = None
    lit_modes: Callable[["Schedule"], Array] | None = None
    figure: Callable[["Schedule", State | None], Figure | None] = lambda _schedule, _target: None

    compared_for: tuple[Goal, ...] = ()
    precision_words: str = "rms on each entry, real and imaginary parts together"

    column_rank: Callable[[Table], int | None] = lambda _: None
    from_table: Callable[[Table, Request, bool], "Schedule"] | None = None

    @property
    def names_own_buckets(self) -> bool:
        """Whether its settings are numbered matrices, whose outputs may feed any buckets."""
        return self.whole_chip or self.import_only
