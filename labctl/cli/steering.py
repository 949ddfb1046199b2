"""Commands that act on the process that holds a bench."""

from dataclasses import asdict

from labctl.api.bench import steering
from labctl.cli.common import COMMON, Common
from labctl.display.text.words import HEATER_MESSAGES

_MESSAGES = {
    "stopped": "has let go of {bench}. {heaters}",
    "paused": "is paused. {heaters} `labctl continue` lets it go on with {bench}.",
    "pausing": "has not paused yet, and will before its next exposure. {heaters}",
    "running": "goes on with {bench}.",
}


def stop(*, bench: str | None = None, common: Common = COMMON) -> None:
    """Stop whatever holds the bench, and wait until the heaters are at zero.

    The current exposure is dropped. A run or a queue can be resumed afterwards.

    Args:
        bench: The bench file or preset. It is needed only if several benches are held.
    """
    _tell(steering.stop(bench, db=common.db), common)


def pause(*, bench: str | None = None, common: Common = COMMON) -> None:
    """Make whatever holds the bench finish its exposure, turn the heaters off, and wait.

    Args:
        bench: The bench file or preset. It is needed only if several benches are held.
    """
    _tell(steering.pause(bench, db=common.db), common)


def continue_(*, bench: str | None = None, common: Common = COMMON) -> None:
    """Let a paused run or queue go on.

    Args:
        bench: The bench file or preset. It is needed only if several benches are held.
    """
    _tell(steering.unpause(bench, db=common.db), common)


def _tell(answer: steering.Answer, common: Common) -> None:
    bench, heaters = f"{answer.bench} ({answer.kind})", HEATER_MESSAGES[answer.heaters]
    message = _MESSAGES[answer.state].format(bench=bench, heaters=heaters)
    common.tell(asdict(answer), f"Process {answer.process} ({answer.purpose}) {message}")
