"""What it costs in events that the settings undo the inputs' losses."""

from dataclasses import dataclass

import numpy as np

from labctl.experiment import build_schedule, pure_target_of
from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.program.forecast import undone
from labctl.program.program import Program, moving_share
from labctl.reconstruct.counts.records import Record
from labctl.reconstruct.data import Data
from labctl.reconstruct.estimators import visible_mle
from labctl.reconstruct.forecast.certificate import CertifyForecast
from labctl.reconstruct.forecast.clicks import ExpectedClicks
from labctl.reconstruct.forecast.source import ExpectedSource
from labctl.reconstruct.forecast.state import Forecast
from labctl.schedules import Schedule

# So many events that the variance falls as their inverse.
_EVENTS = 1e7


@dataclass(frozen=True)
class Undoing:
    """`loss_db` is each input's loss beside the best one's.

    The same shot noise takes `event_factor` times the events of that schedule on equal inputs. Both
    are reckoned for an otherwise perfect chip with ideal buckets. It is None past the size at
    which that can be done.
    """

    loss_db: list[float]
    event_factor: float | None


def undoing_of(program: Program, source: ExpectedSource, rate_hz: float | None) -> Undoing | None:
    """None if the program's settings undo no losses."""
    if (passed := undone(program)) is None:
        return None
    wanted = program.experiment
    plain = build_schedule(wanted, moving_share(wanted, program.bench, rate_hz))
    clean = ExpectedSource(source.state, source.pattern, source.unitary, source.visibility)
    with_losses = _variance(program, program.schedule, clean, passed / passed.max())
    without = _variance(program, plain, clean, np.ones(len(passed)))
    factor = with_losses / without if with_losses and without else None
    return Undoing((10 * np.log10(passed.max() / passed)).tolist(), factor)


def _variance(
    program: Program, schedule: Schedule, source: ExpectedSource, passed: Array
) -> float | None:
    """That from shot noise, behind inputs that pass those powers (M,)."""
    clicks, buckets = None, (Bucket(),) * schedule.buckets
    # The other schedules have a model of their own with the losses in it, which is far quicker.
    if schedule.goal in ("fock", "state"):
        transfers = schedule.unitaries()[..., : schedule.modes] * np.sqrt(passed)
        records = [Record(0, i, {}, transfer=each) for i, each in enumerate(transfers)]
        uncounted = Data.gather(schedule, records, buckets)
        if visible_mle.obstacle(uncounted):
            return None
        clicks = ExpectedClicks(uncounted, source)
    forecast = Forecast(schedule, source.state, buckets, clicks)
    if schedule.goal == "state" and (target := pure_target_of(program.experiment)):
        forecast = CertifyForecast(schedule, source.state, buckets, clicks, target)
    return forecast.budget(_EVENTS * schedule.share / len(schedule)).causes["shot_noise"] ** 2
