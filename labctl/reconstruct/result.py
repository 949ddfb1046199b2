"""The result of an analysis, as users, the store and `--json` see it."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from labctl.physics.detection import Bucket
from labctl.physics.fock import Array


def to_pairs(values: Any) -> Any:
    """Complex numbers as nested lists of [re, im]."""
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()


def _from_pairs(value: Any) -> Any:
    return value if isinstance(value, np.ndarray | complex) else np.array(value) @ [1, 1j]


Matrix = Annotated[Array, PlainValidator(_from_pairs), PlainSerializer(to_pairs)]
Number = Annotated[complex, PlainValidator(_from_pairs), PlainSerializer(to_pairs)]


class Result(BaseModel):
    """What an estimator found. A quantity that the run does not determine is None.

    `operators[k, l]` is <L(k, l)>. `events` counts the accepted events used.
    """

    model_config = ConfigDict(frozen=True)

    run: int | None = None
    analysis: int | None = None
    kind: str | None = None
    estimator: str
    converged: bool
    modes: int
    photons: int
    events: int
    buckets: tuple[Bucket, ...]
    rho_hw: Matrix | None = None
    operators: Matrix | None = None
    purity: float | None = None
    fidelity: float | None = None
    target_rho_hw: Matrix | None = None
    warnings: list[str] = []
    notes: list[str] = []

    def to_json(self) -> dict[str, Any]:
        """Plain values, with a complex number as [re, im]."""
        return self.model_dump(mode="json", exclude_none=True)
