"""Simulated buckets that give only their sums."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from drivers import BucketResponse, Config, ConfigError, Counts, Exposure, Setup
from drivers.detection import Bucket
from drivers.readout import HasReadout, Matrix
from labctl.physics import fock
from labctl.physics.fock import Array
from sim_backend.detectors.detector import SimulatedDetector
from sim_backend.detectors.readings import reading_chances
from sim_backend.source.numbers import absorbed_outcomes, absorbed_photons
from sim_backend.source.source import SimulatedSource, SourceConfig

# Bounds the detectors' response matrix (recorded, absorbed) to 400 MB.
_MAX_RESPONSE_ENTRIES = 50_000_000
# The buckets without a readout have room for this many dark counts beside the fullest pulse. More
# are left out, and the rest rescaled.
_DARK_COUNTS_KEPT = 2


class BucketsTruth(Config):
    """The buckets' true properties, where they differ from the declared ones.

    Attributes:
        efficiency: The true efficiency of each bucket.
        dark_counts: The true mean number of dark counts in an event, for each bucket.
        readout: The true readout matrix of each bucket, or `[]` for one that is as declared.
    """

    efficiency: list[Annotated[float, Field(gt=0, le=1)]] | None = None
    dark_counts: list[Annotated[float, Field(ge=0, le=1)]] | None = None
    readout: list[Matrix] | None = None

    @field_validator("readout")
    @classmethod
    def _are_readouts(cls, given: list[Matrix] | None) -> list[Matrix] | None:
        for readout in given or ():
            HasReadout(readout=readout or None)
        return given


class BucketsConfig(Config):
    """Simulated buckets that give only their sums: photon counters, or equal click detectors.

    Attributes:
        buckets: A table for each bucket, which is true unless `truth` says otherwise. Without this
            key, the buckets are perfect, and as many as the experiment needs.
        declared: With false, labctl is told none of the buckets' `efficiency`, `dark_counts` and
            `readout`.
        truth: True values that differ from the declared ones. Only the simulation sees them.
        source: The true photon source, which only the simulation sees.
    """

    buckets: list[Bucket] | None = None
    declared: bool = True
    truth: BucketsTruth | None = None
    source: SourceConfig = Field(default_factory=SourceConfig)

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.source.continuous:
            raise ValueError(
                "these buckets are read once in each pulse, and a continuous source has no pulses: "
                'use driver = "sim-tags"'
            )
        if self.buckets is None and self.truth is not None:
            raise ValueError("truth needs buckets, as in buckets = [{}, {}] for two perfect ones")
        self.true_buckets()
        return self

    def true_buckets(self) -> list[Bucket]:
        """The `buckets`, with the values in `truth` in place of theirs."""
        tables = [bucket.model_dump() for bucket in self.buckets or ()]
        truth = self.truth.model_dump(exclude_none=True) if self.truth else {}
        for name, values in truth.items():
            if len(values) != len(tables):
                raise ValueError(f"truth.{name} needs {len(tables)} values, one for each bucket")
            for table, value in zip(tables, values, strict=True):
                if value != ():
                    table |= {name: value, "readout_std": None}
        return [Bucket(**table) for table in tables]


class SimulatedBuckets(SimulatedDetector):
    """Driver `sim-buckets`."""

    config_model = BucketsConfig
    config: BucketsConfig

    def __init__(self, config: BucketsConfig) -> None:
        super().__init__(config)
        self._buckets = config.buckets or [Bucket(), Bucket()]

    def identify(self) -> str:
        return "simulated buckets"

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        hidden = {"channels"}
        if not self.config.declared:
            hidden |= {"efficiency", "dark_counts", "readout", "readout_std"}
        return tuple(BucketResponse(**b.model_dump(exclude=hidden)) for b in self._buckets)

    def prepare(self, setup: Setup) -> None:
        needed = len(setup.wiring.buckets)
        self._setup = setup
        self._buckets = self.config.buckets or [Bucket()] * needed
        if len(self._buckets) != needed:
            raise ConfigError(f"{needed} buckets are needed, but {len(self._buckets)} are listed")
        true = self.config.true_buckets() or self._buckets
        self._efficiencies = [bucket.efficiency for bucket in true]
        self._source = SimulatedSource(self.config.source, setup)
        absorbed = absorbed_outcomes(self._source, needed)
        recorded, self._response = absorbed, None
        if any(bucket.dark_counts or bucket.detectors or bucket.readout for bucket in true):
            recorded, self._response = _readings(true, absorbed)
        self.outcomes = [tuple(outcome) for outcome in recorded.tolist()]
        self._accepted = recorded.sum(axis=1) == setup.photons

    def _distribution(self, transfer: Array) -> Array:
        ports = self._setup.wiring.buckets
        found = absorbed_photons(self._source, transfer, ports, self._efficiencies)
        return np.asarray(found if self._response is None else self._response @ found)

    def count(self, exposure: Exposure) -> Counts:
        counts, seconds = self._sample(exposure)
        seen = zip(self.outcomes, counts.tolist(), strict=True)
        return Counts({outcome: n for outcome, n in seen if n}, seconds)


def _readings(buckets: Sequence[Bucket], absorbed: Array) -> tuple[Array, Array]:
    """What the `buckets` can record (outcomes, buckets), and the matrix P[recorded, absorbed].

    A bucket with a readout keeps every one of its readings, whatever the others read.
    """
    photons = int(absorbed.max())
    rows = {b: len(bucket.readout) for b, bucket in enumerate(buckets) if bucket.readout}
    others = [b for b in range(len(buckets)) if b not in rows]
    most = photons + (_DARK_COUNTS_KEPT if any(buckets[b].dark_counts for b in others) else 0)
    size = fock.dimension(len(others) + 1, most) * math.prod(rows.values())
    if size * len(absorbed) > _MAX_RESPONSE_ENTRIES:
        raise ConfigError("too many outcomes to simulate imperfect detectors on each mode")
    counted = fock.patterns(len(others) + 1, most)[:, :-1]
    read = np.array(list(itertools.product(*map(range, rows.values()))), dtype=int)
    recorded = np.empty((size, len(buckets)), dtype=int)
    recorded[:, others] = np.repeat(counted, len(read), axis=0)
    recorded[:, list(rows)] = np.tile(read, (len(counted), 1))
    response = np.ones((size, len(absorbed)))
    for b, bucket in enumerate(buckets):
        # The top reading gathers all higher ones, so it lies above those that are recorded.
        chances = reading_chances(bucket, photons, top=int(recorded[:, b].max()) + 1)
        response *= chances[np.ix_(recorded[:, b], absorbed[:, b])]
    return recorded, response
