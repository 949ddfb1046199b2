"""What a run would do, without doing it."""

from dataclasses import dataclass
from typing import Any

from calibration.mesh import layout
from labctl.acquire.bench import DEFAULT_BENCH, load_bench
from labctl.acquire.calibrated import calibrate_from
from labctl.acquire.program import compile_program, wire
from labctl.api.shared import PathLike
from labctl.experiment import Experiment, build_schedule
from labctl.files.settings import load_experiment
from labctl.physics.fock import Array


def cells_json(modes: int, theta: Array, phi: Array) -> list[dict[str, Any]]:
    """The cells of one mesh, in the order in which light meets them."""
    angles = zip(layout(modes), theta.tolist(), phi.tolist(), strict=True)
    return [{"mode": mode, "theta": t, "phi": p} for (_, mode), t, p in angles]


@dataclass(frozen=True)
class Plan:
    """A checked schedule. `labels`, `theta` and `phi` have an item for each configuration."""

    bench: str
    kind: str
    schedule: str
    chip_modes: int
    labels: list[dict[str, int]]
    theta: list[Array]
    phi: list[Array]
    duration_s: float | None

    def to_json(self) -> dict[str, Any]:
        """What `labctl plan --json` prints."""
        configurations = [
            {**label, "cells": cells_json(self.chip_modes, theta, phi)}
            for label, theta, phi in zip(self.labels, self.theta, self.phi, strict=True)
        ]
        summary = {k: v for k, v in vars(self).items() if k not in ("labels", "theta", "phi")}
        return {**summary, "configurations": configurations}


def plan(
    experiment: Experiment | PathLike,
    bench: PathLike = DEFAULT_BENCH,
    *,
    db: PathLike | None = None,
) -> Plan:
    """Compile and check an experiment for a bench. No instrument is opened."""
    wanted, rig = load_experiment(experiment), load_bench(bench)
    schedule = build_schedule(wanted)
    if wanted.state is None:
        wanted = Experiment(**{**wanted.model_dump(), "state": {"random": 0, "white": 1}})
    program = compile_program(wanted, schedule, rig, wire(rig, wanted), calibrate_from(rig, db))
    rate = rig.file.acquisition.event_rate_hz or rig.detector.event_rate_hz
    each = wanted.exposure_s or (rate and (wanted.shots or 0) / rate)
    moving = rig.chip.moving_time_s(program.settings)
    return Plan(
        bench=rig.name,
        kind=rig.kind,
        schedule=schedule.name,
        chip_modes=rig.chip.modes,
        labels=[dict(zip(schedule.label_names, x, strict=True)) for x in schedule.labels.tolist()],
        theta=[setting.theta for setting in program.settings],
        phi=[setting.phi for setting in program.settings],
        duration_s=wanted.passes * (moving + each * len(schedule)) if each else None,
    )
