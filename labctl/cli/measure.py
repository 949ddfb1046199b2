"""Commands that take data."""

from pathlib import Path

from labctl import api
from labctl.bench.bench import DEFAULT_BENCH
from labctl.cli.common import COMMON, Common, FreeText
from labctl.display.text.terminal import say
from labctl.display.verdict.printing import show_result
from labctl.metadata import parse_assignments

_DEMO = {
    "modes": 3,
    "photons": 2,
    "shots": 2048,
    "state": {
        "amplitudes": {
            "0,1,1": 0.6,
            "1,0,1": [0.3, 0.4],
            "1,1,0": [0.2, -0.35],
            "0,0,2": [0.2, 0.4],
        }
    },
}


def demo(*, seed: int = 1, common: Common = COMMON) -> None:
    """Measure two photons in three modes on the simulated chip, and write labctl-demo.html.

    Args:
        seed: The seed of the simulated shot noise. The same seed gives the same counts.
    """
    result = api.run(api.Experiment.model_validate(_DEMO), seed=seed, label="demo", db=common.db)
    page = api.report(result.run or "last", "labctl-demo.html", db=common.db)

    def show() -> None:
        show_result(result)
        say(f"\nThe report is in {page}. To go on: labctl init")

    common.output(lambda: result.to_json() | {"report": str(page)}, show)


def run(
    experiment: Path,
    /,
    *,
    bench: str = DEFAULT_BENCH,
    seed: int | None = None,
    label: FreeText = "",
    estimator: str | None = None,
    metadata: tuple[str, ...] = (),
    common: Common = COMMON,
) -> None:
    """Measure an experiment, store its counts, and analyse them.

    Args:
        experiment: The experiment file.
        bench: A bench file, or a simulated preset such as sim:lab.
        seed: The seed of a simulator's noise and of the shuffled order of the configurations. By
            default a random one is taken. It is stored with the run.
        label: Any text by which to find the run later.
        estimator: The method that turns counts into a state: visible-mle, counts-mle, fock-mle,
            parity-mle or linear. By default labctl takes the one that suits the bench and the
            schedule. An experiment with a precision must use that default.
        metadata: A KEY=VALUE to store with the run, beside those of the experiment's [metadata]
            table. Repeat the flag for more keys.
    """
    result = api.run(
        experiment,
        bench,
        seed=seed,
        label=label,
        estimator=estimator,
        metadata=parse_assignments(metadata),
        db=common.db,
    )
    common.output(result.to_json, lambda: show_result(result))


def resume(
    run: str, /, *, bench: str | None = None, allow_changes: bool = False, common: Common = COMMON
) -> None:
    """Measure the configurations that a stopped or crashed run lacks, and analyse the whole run.

    Args:
        run: A run's number, or last.
        bench: The bench file, if it has moved. By default it is the one that the run started with.
        allow_changes: Go on although the bench or its calibration has changed. The result then
            carries a warning.
    """
    result = api.resume(run, bench, allow_changes=allow_changes, db=common.db)
    common.output(result.to_json, lambda: show_result(result))
