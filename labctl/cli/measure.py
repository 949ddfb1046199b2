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
        seed: Fixes the shot noise.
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
    """Acquire, store and reconstruct.

    Args:
        experiment: The experiment file.
        bench: A bench file, or a preset such as sim:noisy.
        seed: Fixes a simulator's noise and the shuffled order. By default one is drawn.
        label: Any text to know the run by.
        estimator: As for analyze.
        metadata: KEY=VALUE, beside the experiment's [metadata]. Repeat it for more keys.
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
    """Measure what a stopped run lacks, and reconstruct.

    Args:
        run: A run's number, or last.
        bench: The bench file, if it has moved.
        allow_changes: Go on although the bench or its calibration has changed.
    """
    result = api.resume(run, bench, allow_changes=allow_changes, db=common.db)
    common.output(result.to_json, lambda: show_result(result))
