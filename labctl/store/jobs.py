"""What a queue entry is asked to do: a run or a calibration."""

from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, Strict

from labctl.experiment import Experiment


class CalibrationOptions(BaseModel):
    """The options of a queued calibration. They are those of `labctl.calibrate`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    light: Literal["laser", "photons"] | None = None
    drift: bool = False
    refine: bool = False
    photons: Annotated[int, Strict(), Field(ge=1)] = 2
    detectors: bool = True

    @property
    def counted_photons(self) -> int | None:
        """The photons in an event, or None if the detectors are left out."""
        return self.photons if self.detectors else None


RUN, CALIBRATION = "run", "calibration"
# The class of the request, for each kind of job.
REQUESTS: dict[str, type[BaseModel]] = {RUN: Experiment, CALIBRATION: CalibrationOptions}
Request = TypeVar("Request", bound=BaseModel)


@dataclass(frozen=True)
class Job(Generic[Request]):
    """The work of one queue entry. It holds the whole `request`, so a file may change later.

    Attributes:
        duration_s, remark: The forecast, and what the list says of it.
        run_uuid: It is chosen in advance, so that the entry finds its run even after a crash.
        sweep: The number of a calibration's readings, once it has begun.
        held_with: If a calibration before it was not adopted, the uuid of the one that stayed in
            use. It is empty if there was none.
    """

    label: str
    request: Request
    seed: int
    run_uuid: str
    duration_s: float | None = None
    remark: str = ""
    sweep: int | None = None
    held_with: str | None = None

    @property
    def kind(self) -> str:
        """`RUN` or `CALIBRATION`."""
        return next(kind for kind, model in REQUESTS.items() if isinstance(self.request, model))

    def stored_request(self) -> dict[str, Any]:
        """The request as it is stored. Two jobs measure the same if these are equal."""
        return self.request.model_dump(mode="json", exclude_none=True)
