"""A recording of any format, as a stream of tags in order of time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers import ConfigError
from drivers.interfaces.device import Array
from drivers.tags.checks import Remark
from drivers.tags.detector import joined

# A tagger may deliver tags that are this far out of order.
SLACK_PS = 1_000_000
# 20 hours. Sums of such times stay far from overflowing a 64-bit integer.
LONGEST_PS = 2**56
# No tagger gives this many tags within its slack. A file that was filled with zeros does.
_MAX_HELD_TAGS = 1 << 22

# Pieces of a recording, each as (times in ps, channels).
Chunks = Iterable[tuple[Array, Array]]


@dataclass(frozen=True)
class Recording:
    """The tags of one file.

    Attributes:
        stretches: The parts in which no tag was lost. Each is sorted, and its times count from its
            start. Most recordings are one stretch.
        tick_ps: The step of the tagger's times.
        sync_period_ps: The laser's period, if the file says that it holds only some sync tags.
        remarks: What the reader has left out or doubts.
    """

    stretches: Sequence[Chunks]
    tick_ps: float
    sync_period_ps: float | None = None
    remarks: Sequence[Remark] = ()


def in_order(path: Path, chunks: Chunks, slack_ps: int = SLACK_PS) -> Iterator[tuple[Array, Array]]:
    """The tags of `chunks`, sorted. None may come more than `slack_ps` late.

    No chunk that it yields is empty, and tags with the same time are in the same chunk.
    """
    held = joined([])
    for chunk in chunks:
        times, channels = joined([held, chunk])
        if not len(times):
            continue
        latest = np.maximum.accumulate(times)
        for late in np.flatnonzero(latest - times > slack_ps)[:1]:
            raise ConfigError(
                f"{path}: the tag on channel {channels[late]} at {1e-12 * times[late]:.9f} s comes "
                f"{latest[late] - times[late]:,} ps out of order, so the file is damaged there"
            )
        order = np.argsort(times, kind="stable")
        ready, rest = np.split(order, [np.searchsorted(times[order], latest[-1] - slack_ps)])
        held = times[rest], channels[rest]
        if len(held[0]) > _MAX_HELD_TAGS:
            raise ConfigError(
                f"{path}: its time stands still at {1e-12 * latest[-1]:.9f} s, so the file is "
                "damaged there"
            )
        if len(ready):
            yield times[ready], channels[ready]
    if len(held[0]):
        yield held
