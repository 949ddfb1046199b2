"""What `plan` returns, and its JSON form."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from calibration.mesh.rectangle import cell_places
from labctl.calibrating.bench_times import CalibrationForecast
from labctl.physics.fock import Array
from labctl.program.forecast import (
    Undoing,
)

# The fields of `Plan` that have an item for each configuration.
_BY_CONFIGURATION = ("labels", "share", "theta", "phi")


def cells_json(modes: int, theta: Array, phi: Array) -> list[dict[str, Any]]:
    """The cells of a mesh of `modes`, with their `theta` and `phi`, in the order of the light."""
    angles = zip(cell_places(modes), theta.tolist(), phi.tolist(), strict=True)
    return [{"mode": mode, "theta": t, "phi": p} for (_, mode), t, p in angles]


@dataclass(frozen=True)
class Option:
    """What one schedule needs to reach the precision that was asked for.

    Attributes:
        schedule: The schedule's name.
        configurations: The number of its configurations.
        total_shots: The accepted events that the whole run needs.
        duration_s: The time that the run takes on the bench, if the event rate is known.
        remark: Why it cannot reach the precision, or what else to know about it.
    """

    schedule: str
    configurations: int | None = None
    total_shots: int | None = None
    duration_s: float | None = None
    remark: str = ""


@dataclass(frozen=True)
class Aim:
    """What the certify schedule needs, on average, to support one claim.

    Attributes:
        aim: The claim, in words.
        total_shots: The accepted events that the whole run needs. None if the claim is out of
            reach.
        duration_s: The time that the run takes on the bench, if the event rate is known.
    """

    aim: str
    total_shots: int | None = None
    duration_s: float | None = None


@dataclass(frozen=True)
class Plan:
    """What `plan` returns: a compiled schedule, with a forecast of its duration and precision.

    A figure that cannot be forecast is None, and `remarks` say why. For the certify schedule, the
    precision and its floor are those of the state fidelity.

    Attributes:
        bench, kind: The bench's name, and whether it is "simulated" or "measured".
        schedule, chip_modes: The schedule's name, and the number of the chip's waveguides.
        event_rate_hz: The rate of accepted events that the forecast assumes.
        events, duration_s: The accepted events of the whole run, and its time on the bench.
        precision: The rms error bar of an entry of rho_HW, or of a value if there is no rho_HW. It
            takes an entry as one complex number.
        largest_power_mw: The largest total heater power of any configuration.
        largest_error: The largest compile error: the distance between a configuration's predicted
            and wanted matrices.
        options: What each schedule needs to reach the `precision` that was given to `plan`.
        labels, share: Each configuration's label, and its shots relative to the mean.
        theta, phi: The angles of the cells in each configuration, in radians.
        precision_floor: The precision after infinitely many counts, set by systematic errors.
        assumed_fidelity: For the certify schedule, the state fidelity that the forecast assumes.
        to_certify: For the certify schedule, the shots and time needed for each claim.
        expected_error: The rms error for the experiment's own state. The error bars hold for any
            state, and so can be much wider.
        error_budget: The rms contribution of each cause to the error bars.
        floor_cause, floor_remedy: The largest cause of the floor, and what would lower it.
        perfect_chip_precision: If `precision` cannot be forecast, a lower bound on it that leaves
            out the errors that cannot be.
        source: The source's visibility, transmission and g2, as far as the calibration has them.
        undoing: If the settings undo unequal input losses, those losses and the cost in events.
        remarks: The forecast's assumptions, and what it cannot tell.
        warnings: The warnings that will be stored with the run.
        files: The files that were written for another processor, if `plan` was given `write`.
        before_calibration: Whether a heater chip has no calibration yet, so that all figures are
            those of a nominal model. It then has no power, compile error, `source` or `undoing`.
        calibration: What `calibrate` will take, if the chip has no calibration and can get one.
        scan: The `knob` of a scan, and the number of its `points`. The events, durations and
            largest values are then those of the whole scan, and all else is of its first point.
    """

    bench: str
    kind: str
    schedule: str
    chip_modes: int
    event_rate_hz: float | None
    events: int | None
    duration_s: float | None
    precision: float | None
    largest_power_mw: float | None
    largest_error: float | None
    options: list[Option]
    labels: list[dict[str, int]]
    share: list[float]
    theta: list[Array]
    phi: list[Array]
    precision_floor: float | None = None
    assumed_fidelity: float | None = None
    to_certify: list[Aim] = field(default_factory=list)
    expected_error: float | None = None
    error_budget: dict[str, float] = field(default_factory=dict)
    floor_cause: str | None = None
    floor_remedy: str | None = None
    perfect_chip_precision: float | None = None
    source: dict[str, float] = field(default_factory=dict)
    undoing: Undoing | None = None
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    before_calibration: bool = False
    calibration: CalibrationForecast | None = None
    scan: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        """What `labctl plan --json` prints."""
        return {**self._summary(), "configurations": list(self._configurations())}

    def _summary(self) -> dict[str, Any]:
        summary = {k: v for k, v in vars(self).items() if k not in _BY_CONFIGURATION}
        summary["options"] = [asdict(option) for option in self.options]
        summary["to_certify"] = [asdict(aim) for aim in self.to_certify]
        summary["undoing"] = self.undoing and asdict(self.undoing)
        summary["calibration"] = self.calibration and asdict(self.calibration)
        return summary

    def _configurations(self) -> Iterator[dict[str, Any]]:
        listed = zip(self.labels, self.share, self.theta, self.phi, strict=True)
        for label, share, theta, phi in listed:
            yield {**label, "share": share, "cells": cells_json(self.chip_modes, theta, phi)}


def json_pieces(planned: Plan) -> Iterator[str]:
    """The text of `Plan.to_json`, piece by piece. A large schedule has millions of cells."""
    yield (
        json.dumps(planned._summary(), allow_nan=False).removesuffix("}") + ', "configurations": ['
    )
    for number, configuration in enumerate(planned._configurations()):
        separator = ", " if number else ""
        yield separator + json.dumps(configuration, allow_nan=False)
    yield "]}\n"
