"""`labctl sim study`."""

import itertools
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from labctl.cli.common import COMMON, SEVERAL, Common
from labctl.display.figures.canvas import draw, save
from labctl.display.text.progress import progress_bar
from labctl.display.text.terminal import say, table
from labctl.errors import InputError
from labctl.files.settings import Document
from labctl.formats.text import make_folder, write_text
from labctl.progress import MEASURING
from sim_backend.studies import figures
from sim_backend.studies.runner import PointResult, run_study
from sim_backend.studies.trials import Point, is_quoted_in_paper, noise_points, shot_points


@Parameter(name="*", group="The sweep")
@dataclass(frozen=True, kw_only=True)
class StudySweep:
    """Every combination of these is a point.

    Args:
        modes: The number of modes of the states, M.
        photons: The number of photons in the states, N.
        shots: The accepted events for each configuration of the standard schedule. Other schedules
            get the same total.
        theta_noise: The standard deviation of a Gaussian error on every cell's theta, in radians.
        phi_noise: The standard deviation of a Gaussian error on every cell's phi, in radians.
        schedule: The schedules to compare: standard, compact, optimal, full or direct.
        estimator: The estimators to compare. One that does not suit a schedule is left out for it.
        noise_drawn: When those errors are drawn anew: per-configuration, or once for each state.
        rank: The rank that fock-mle gives the state: a number, free or auto.
        white: The share of each random pure state that is replaced by the maximally mixed state.
        states: The number of random states for each combination of the other flags.
    """

    modes: int = 3
    photons: int = 2
    shots: Annotated[tuple[int, ...], SEVERAL] = (128, 512, 2048)
    theta_noise: Annotated[tuple[float, ...], SEVERAL] = (0.0,)
    phi_noise: Annotated[tuple[float, ...], SEVERAL] = (0.0,)
    schedule: Annotated[tuple[str, ...], SEVERAL] = ("standard",)
    estimator: Annotated[tuple[str, ...], SEVERAL] = ("parity-mle", "counts-mle")
    noise_drawn: str = "per-configuration"
    rank: str = "free"
    white: float = 0.0
    states: int = 100

    def points(self, seed: int) -> list[Point]:
        """Every valid combination. A schedule or estimator that is in none raises its error."""
        names = ("schedule", "estimator", "shots", "theta_noise_rad", "phi_noise_rad")
        swept = (self.schedule, self.estimator, self.shots, self.theta_noise, self.phi_noise)
        fixed = ("modes", "photons", "noise_drawn", "rank", "white", "states")
        found = []
        refusals: dict[str, InputError] = {}
        for values in itertools.product(*swept):
            given = dict(zip(names, values, strict=True)) | {k: getattr(self, k) for k in fixed}
            point = Document("sim study", {}).check(Point, given | {"seed": seed})
            try:
                point.check()
                found.append(point)
            except InputError as error:
                refusals |= dict.fromkeys((point.schedule, point.estimator), error)
        used = {name for point in found for name in (point.schedule, point.estimator)}
        for name in sorted(refusals.keys() - used):
            raise refusals[name]
        return found


_DEFAULT = StudySweep()


def study(
    folder: Path = Path("study"),
    /,
    *,
    paper: bool = False,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    sweep: StudySweep = _DEFAULT,
    common: Common = COMMON,
) -> None:
    """Sweep shots, noise, schedule and estimator over random states; write a table and a figure.

    Args:
        folder: The folder for the table and the figures. It also keeps the finished parts, so the
            same command goes on after an interruption.
        paper: Redraw the paper's results, in place of a sweep of your own.
        seed: The seed of the random states and of the noise.
        workers: The number of processes. The default is one for each core. The results do not
            depend on it.
        scheduler: The address of a Dask scheduler whose workers have labctl.
    """
    if paper and sweep != _DEFAULT:
        raise InputError("--paper fixes the sweep; leave out the sweep's options")
    if not 0 <= seed < 2**63 or (workers is not None and workers < 1):
        raise InputError("--seed must be from 0 to 2^63 - 1, and --workers at least 1")
    if paper:
        groups = {"shots": shot_points(seed), "noise": noise_points(seed)}
    else:
        groups = {"study": sweep.points(seed)}
    make_folder(folder)
    with progress_bar("simulated study") as advance:
        points = [point for group in groups.values() for point in group]
        counted = partial(advance, MEASURING)
        results = run_study(points, folder / "finished.jsonl", workers, scheduler, counted)
    rows = [o.point.model_dump() | {"fidelity": o.fidelity, "error": o.error} for o in results]
    rows = [{"kind": "simulated", **row} for row in rows]
    lines = [rows[0].keys(), *(map(str, row.values()) for row in rows)]
    write_text(folder / "study.csv", "".join(",".join(line) + "\n" for line in lines))
    for name, group in groups.items():
        alike = {point for point in group if point.noise_drawn == group[0].noise_drawn}
        figure = draw(
            partial(figures.study, results=[o for o in results if o.point in alike]), "simulated"
        )
        save(figure, folder, name, ("png", "pdf"))
    shown = [result for result in results if not paper or is_quoted_in_paper(result.point)]
    common.output(lambda: rows, partial(_show, shown, folder))


def _show(results: list[PointResult], folder: Path) -> None:
    def row(found: PointResult) -> list[Any]:
        p = found.point
        noise = f"{p.theta_noise_rad:g}, {p.phi_noise_rad:g}"
        if p.noise_drawn == "once":
            noise += " once"
        fidelity = f"{found.fidelity:.5f} +- {found.error:.5f}"
        return [f"{p.modes},{p.photons}", p.schedule, p.estimator, f"{p.shots:g}", noise, fidelity]

    header = ["M,N", "schedule", "estimator", "shots", "theta, phi noise", "fidelity of rho_HW"]
    table("Mean fidelity of rho_HW and its standard error (simulated)", header, map(row, results))
    say(f"\nThe whole table and the figures are in {folder}")
