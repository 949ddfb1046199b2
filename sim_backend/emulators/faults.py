"""The ways in which an emulator can misbehave."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from drivers import ConfigError

KINDS = ("late", "cut", "garbled", "missing", "disconnect", "trip")


class Faults:
    """Each reply meets each kind with its chance in `rates`, or as `inject` has arranged."""

    def __init__(self, rates: Mapping[str, float], seed: int, late_s: float) -> None:
        if not all(kind in KINDS and 0 <= rate <= 1 for kind, rate in rates.items()):
            raise ConfigError(f"a fault is KIND=CHANCE, with KIND one of {', '.join(KINDS)}")
        self.rates, self.late_s = dict(rates), late_s
        self.happened: Counter[str] = Counter()
        self._rng = np.random.default_rng([6, seed])
        self._arranged: list[tuple[str, bytes]] = []

    def inject(self, kind: str, on: bytes = b"") -> None:
        """Spoil the reply to the next command that contains `on`."""
        self._arranged.append((kind, on))

    def draw(self, command: bytes) -> str | None:
        """The fault, if any, that meets the reply to `command`."""
        kind = next((kind for kind, rate in self.rates.items() if self._rng.random() < rate), None)
        if self._arranged and self._arranged[0][1] in command:
            kind = self._arranged.pop(0)[0]
        if kind:
            self.happened[kind] += 1
        return kind

    def cut(self, reply: bytes) -> bytes:
        """The start of `reply`."""
        return reply[: self._rng.integers(1, max(len(reply) - 1, 2))]

    def garble(self, reply: bytes) -> bytes:
        """`reply` with four bytes overwritten by line noise."""
        start = int(self._rng.integers(max(len(reply) - 4, 1)))
        noise = bytes(self._rng.integers(128, 256, 4, dtype=np.uint8))
        return reply[:start] + noise + reply[start + 4 :]
