"""An experiment as whole unitaries, for a processor that labctl does not drive.

That processor is taken as an ideal chip of `Schedule.chip_modes`, with a detector on each output.
"""

from dataclasses import dataclass, replace

from drivers import Wiring
from drivers.detection import Channel
from labctl.errors import InputError
from labctl.experiment import Experiment, fed_pattern
from labctl.known_errors import systematics_of
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.program.settings import with_preparation, with_random_rotations
from labctl.reconstruct.analysis.state import require_determined
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimators.table import what_default_leaves_out
from labctl.schedules import Schedule

# The entries of all matrices together. As text they take 200 MB, and their transfer matrices stay
# within what `labctl import` reads.
MAX_ENTRIES = 5_000_000


@dataclass(frozen=True)
class Matrices:
    """What another processor must do, and what the analysis must know of that.

    Attributes:
        schedule: The configurations. Its `ports` are the outputs of each bucket.
        unitaries: U[configuration, output, input] for the processor, with any preparation.
        transfers: (configurations, outputs, M), from the prepared state to the outputs.
        fock: The photons in each input of the processor, or None for a state from outside.
        threshold_obstacle: Why counts from threshold detectors could not be analysed, if so.
    """

    schedule: Schedule
    unitaries: Array
    transfers: Array
    fock: list[int] | None
    threshold_obstacle: str | None


def require_few_entries(schedule: Schedule) -> None:
    """Refuse a schedule whose matrices are too large to write."""
    size = schedule.chip_modes
    if len(schedule) * size**2 > MAX_ENTRIES:
        raise InputError(
            f"{len(schedule):,} matrices of {size} by {size} are past the limit of {MAX_ENTRIES:,} "
            'entries that can be written. Try schedule = "compact", or fewer modes'
        )


def matrices_for(experiment: Experiment, schedule: Schedule) -> Matrices:
    """The matrices of `schedule`, which is that of `experiment` on a chip with equal inputs.

    A circuit gets a rotation within each bucket, so that the same matrices serve threshold and
    number-resolving detectors.
    """
    if schedule.kind.whole_chip:
        schedule = replace(schedule, buckets=schedule.modes)
    wiring = Wiring(tuple(range(schedule.modes)), tuple(map(tuple, schedule.ports)))
    unitaries = schedule.unitaries().astype(complex)
    if schedule.has_circuit:
        unitaries = with_random_rotations(unitaries, wiring, seed=0)
    transfers = unitaries[..., : schedule.modes]
    if experiment.preparation:
        unitaries = with_preparation(unitaries, experiment.preparation.matrix())
    fock = _fock_input(experiment, schedule)
    obstacle = _threshold_obstacle(experiment, schedule, wiring, transfers)
    return Matrices(schedule, unitaries, transfers, fock, obstacle)


def _fock_input(experiment: Experiment, schedule: Schedule) -> list[int] | None:
    fed = experiment.preparation.fock if experiment.preparation else fed_pattern(experiment)
    return fed + [0] * (schedule.chip_modes - schedule.modes) if fed else None


def _threshold_obstacle(
    experiment: Experiment, schedule: Schedule, wiring: Wiring, transfers: Array
) -> str | None:
    if schedule.kind.whole_chip:
        return None
    buckets = tuple(
        Bucket.of_channels([Channel(number=port, output=port) for port in ports])
        for ports in wiring.buckets
    )
    try:
        require_determined(schedule, buckets)
    except InputError as error:
        return str(error)
    records = [Record(0, i, {}, transfer=transfer) for i, transfer in enumerate(transfers)]
    known = systematics_of(experiment, buckets, wiring, None, None)
    return what_default_leaves_out(Data.gather(schedule, records, buckets, wiring.buckets, known))
