"""The result of an analysis, as users, the store and `--json` see it."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator

from labctl.physics.detection import Bucket
from labctl.physics.fock import Array
from labctl.reconstruct.counts.systematics import SourceKind
from labctl.reconstruct.curves import Curve, Rate
from labctl.reconstruct.used import Used


def to_pairs(values: Any) -> Any:
    """Complex numbers as nested lists of [re, im]."""
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()


def _from_pairs(value: Any) -> Any:
    return value if isinstance(value, np.ndarray | complex) else np.array(value) @ [1, 1j]


Matrix = Annotated[Array, PlainValidator(_from_pairs), PlainSerializer(to_pairs)]
_Complex = Annotated[complex, PlainValidator(_from_pairs), PlainSerializer(to_pairs)]


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Expectation(_Frozen):
    """The expectation value of one mode unitary, with the errors of its two parts.

    It is not `determined` if it depends on input phases that are unknown.
    """

    value: _Complex
    std: _Complex | None = None
    determined: bool = True


class Disagreement(_Frozen):
    """One configuration's share of chi-squared."""

    configuration: str
    chi2: float


class Fit(_Frozen):
    """How well the model explains the counts.

    Attributes:
        cause: The likeliest reason for a fit that is not `good`.
        chi2, dof, p_value: Pearson's chi-squared test. `dof` is the mean that `chi2` should have.
        physical_p_value: The p-value of the deviance that it costs to make rho_HW physical. For
            the custom schedule, that of the sector's state if it is lower.
        drift_p_value: The p-value of the test that all passes agree. None for a single pass.
        runs_p_value: The p-value of the test that pooled runs agree. None for a single run.
        misfit: About the rms error of an outcome's probability, beyond shot noise.
        surplus: The ratio of events with too many photons to accepted ones.
        diagonal_widening: The factor by which the diagonal scatters more than shot noise, as the
            residuals imply it. It is 1 unless the excess is significant.
        worst: The configurations with the largest chi-squared.
        expected: The fitted counts (configurations, outcomes).
    """

    good: bool
    cause: str | None = None
    chi2: float
    dof: float
    p_value: float
    physical_p_value: float
    drift_p_value: float | None = None
    runs_p_value: float | None = None
    misfit: float
    surplus: float
    diagonal_widening: float = 1.0
    worst: list[Disagreement]
    expected: list[list[float]] = Field(default_factory=list, repr=False)


class Source(_Frozen):
    """What the events with N - 1 and N + 1 clicks say about the source.

    `transmission` is the probability that a photon is detected. `false_share` is the fraction of
    the accepted events that surplus photons made. It is subtracted only if the source has a `kind`;
    without one, it and `g2` are computed as for a quantum dot. `accidental_share` is the fraction
    that the delayed window shows to be accidental.
    """

    kind: SourceKind | None = None
    transmission: float
    g2: float | None = None
    g2_std: float | None = None
    pair_probability: float | None = None
    pair_probability_std: float | None = None
    false_share: float
    false_share_std: float
    accidental_share: float | None = None


class Orbit(_Frozen):
    """The `size` Fock patterns that are cyclic shifts of `pattern`, and their total probability."""

    pattern: list[int]
    size: int
    weight: float
    weight_std: float | None = None


class EntanglementTest(_Frozen):
    """An entanglement witness: a fidelity, compared with the most that less entangled states reach.

    Attributes:
        fidelity_lower: A one-sided bound at that `confidence`.
        thresholds: Entry r - 1 is the highest fidelity of a state of Schmidt number r.
        sigma: By how many standard deviations the fidelity exceeds the first threshold. None if
            the target is not entangled.
        entangled, schmidt_number: What `fidelity_lower` shows. The Schmidt number may be higher.
    """

    fidelity: float
    fidelity_std: float
    fidelity_lower: float
    confidence: float
    thresholds: list[float]
    sigma: float | None = None
    entangled: bool
    schmidt_number: int


class Entanglement(_Frozen):
    """Whether the state is shown to be `entangled` between the `parties`, by either test.

    Attributes:
        modes: The test of the whole state, by which a photon behind a splitter is entangled. Only
            the custom schedule can leave it undetermined.
        sector: The test within the target's main sector, if that is entangled and determined. The
            custom schedule gives its fidelity for a sector without entanglement too.
        sector_photons: The photons that each party holds in that sector.
        sector_weight: The measured probability of that sector.
        target_sector_weight: The target's probability of that sector.
    """

    parties: list[list[int]]
    entangled: bool
    modes: EntanglementTest | None = None
    sector: EntanglementTest | None = None
    sector_photons: tuple[int, int]
    sector_weight: float | None = None
    sector_weight_std: float | None = None
    target_sector_weight: float


class UnitaryResult(_Frozen):
    """One of the user's unitaries. Each list has an item for each pattern.

    Attributes:
        unitary: Its place in the experiment's list, from 0.
        counted: The events that were counted.
        predicted: The events that the calibration predicts, with the detectors as they are.
        measured: Each pattern's share, without false events and unequal efficiencies.
        ideal: The share that the matrix itself gives, at the same visibility.
        distance: The total variation distance between `counted` and `predicted`.
        distance_from_noise: The distance that shot noise alone would give.
        distance_to_ideal: The total variation distance between `measured` and `ideal`.
    """

    unitary: int
    counted: list[int]
    predicted: list[float]
    measured: list[float]
    measured_std: list[float]
    ideal: list[float]
    distance: float
    distance_from_noise: float
    distance_to_ideal: float


class ClickPatterns(_Frozen):
    """The result of the unitaries schedule.

    Each of the `patterns` has the photons that were recorded in each group of `outputs`.
    `visibility` is the one that the predictions assume.
    """

    outputs: list[list[int]]
    patterns: list[list[int]]
    visibility: float
    unitaries: list[UnitaryResult]


class Raw(_Frozen):
    """The fields of a `Result` as they are without the correction for surplus photons."""

    rho_hw: Matrix | None = None
    operators: Matrix | None = None
    expectations: dict[str, Expectation] | None = None
    rho_fock: Matrix | None = None
    purity: float | None = None
    fidelity: float | None = None
    indistinguishability: float | None = None
    fock_purity: float | None = None
    fock_fidelity: float | None = None
    state_fidelity: float | None = None
    state_fidelity_std: float | None = None
    state_fidelity_lower: float | None = None
    schmidt_number: int | None = None
    entanglement: Entanglement | None = None


class OtherTarget(_Frozen):
    """What an analysis was compared with in place of the run's own target.

    `file` is the experiment file that it came from, if any. `tables` has its [target] table, and
    its `parties` if it has any.
    """

    file: str | None = None
    tables: dict[str, Any]


Interval = tuple[float, float]
# What is known of the input phases. They do not matter for a state that is "prepared" in the mesh.
# For a state from outside they are "stable" if they are tied to the calibration, "assumed" to be a
# reference's, or "unknown".
InputPhases = Literal["prepared", "stable", "assumed", "unknown"]


class Result(_Frozen):
    """What an estimator found. A quantity that the run does not determine is None.

    `operators[k, l]` is <L(k, l)>. A complex `_std` holds the standard deviations of the real and
    the imaginary part, and an `_interval` is for 95 %. `events` counts the accepted events used.

    `used` says which runs, passes and times it is from, with which options and target. Analyses
    that earlier releases stored have none, and are each of one whole run.

    `error_budget` has an array for each cause, whose squares add up to those of `rho_hw_std`; or,
    without a rho_HW, to those of `operators_std`, the `expectations` or the `state_fidelity`.
    `samples` is the number of replicas that were drawn. A run to a `precision_goal` has the
    `precision` that it has reached. The unitaries schedule gives `click_patterns` and no state.

    `state_fidelity` compares the whole state with a pure target, whether or not the photons are
    identical. It has a one-sided 95 % bound `state_fidelity_lower`, and each cause's part of its
    error in `state_fidelity_budget`. With parties, `schmidt_number` is a certified lower bound.
    `orbits` and `rho_hw_general` follow from `rho_fock`; `rho_hw_general` is given only where
    gcd(N, M) > 1.

    `fidelity` compares rho_HW with the target's. Its true value is an upper bound on the fidelity
    of the state, so the estimate is such a bound only within its error. Each fidelity is with the
    run's target, unless there is an `other_target`.

    Where `input_phases` is "unknown", the fields named in `undetermined` hold only for one
    arbitrary choice of those phases, and the result is the `_diagonal` fields alone.

    For the custom schedule, `undetermined` names what its settings leave open, which has no number:
    "rho_hw", "operators", "state_fidelity", "mode_entanglement", "sector_fidelity" and
    "sector_weight". `common_rate` says whether its settings were taken to share one rate of events.

    A scan has its results in `scan`. Its own `events` and `fit` are those of all its points
    together. Each point has corrected `rates`, and so has a run of the unitaries schedule.
    """

    run: int | None = None
    analysis: int | None = None
    kind: str | None = None
    used: Used | None = None
    estimator: str
    converged: bool
    modes: int
    photons: int
    schedule: str
    events: int
    buckets: tuple[Bucket, ...]
    samples: int
    seed: int
    efficiency_std: float
    buckets_only: bool = False
    common_rate: bool | None = None
    input_phases: InputPhases | None = None
    undetermined: list[str] = []
    other_target: OtherTarget | None = None
    rank: int | None = None
    rho_hw: Matrix | None = None
    rho_hw_std: Matrix | None = None
    rho_hw_diagonal: list[float] | None = None
    rho_hw_diagonal_std: list[float] | None = None
    target_rho_hw: Matrix | None = None
    operators: Matrix | None = None
    operators_std: Matrix | None = None
    expectations: dict[str, Expectation] | None = None
    purity: float | None = None
    purity_std: float | None = None
    purity_interval: Interval | None = None
    fidelity: float | None = None
    fidelity_std: float | None = None
    fidelity_interval: Interval | None = None
    indistinguishability: float | None = None
    indistinguishability_std: float | None = None
    indistinguishability_interval: Interval | None = None
    fock_basis: list[list[int]] | None = None
    rho_fock: Matrix | None = None
    rho_fock_std: Matrix | None = None
    rho_fock_diagonal: list[float] | None = None
    rho_fock_diagonal_std: list[float] | None = None
    target_rho_fock: Matrix | None = None
    fock_purity: float | None = None
    fock_purity_std: float | None = None
    fock_purity_interval: Interval | None = None
    fock_fidelity: float | None = None
    fock_fidelity_std: float | None = None
    fock_fidelity_interval: Interval | None = None
    orbits: list[Orbit] | None = None
    rho_hw_general: Matrix | None = None
    rho_hw_general_std: Matrix | None = None
    state_fidelity: float | None = None
    state_fidelity_std: float | None = None
    state_fidelity_lower: float | None = None
    state_fidelity_budget: dict[str, float] | None = None
    schmidt_number: int | None = None
    entanglement: Entanglement | None = None
    click_patterns: ClickPatterns | None = None
    rates: list[Rate] | None = None
    scan: "Scan | None" = None
    precision: float | None = None
    precision_goal: float | None = None
    error_budget: dict[str, Matrix] | None = None
    source: Source | None = None
    raw: Raw | None = None
    fit: Fit
    warnings: list[str] = []
    notes: list[str] = []

    def to_json(self) -> dict[str, Any]:
        """Plain values, with a complex number as [re, im], and without the fitted counts.

        An analysis of a whole run leaves the uuid and the times to that run's own record. So the
        same simulation with the same seed always gives the same values.
        """
        fitted: Any = {"fit": {"expected"}}
        everywhere = fitted | {"scan": {"points": {"__all__": fitted}}}
        if self.used is not None and self.used.whole_run:
            everywhere["used"] = {"parts": {"__all__": {"uuid", "first_at", "last_at"}}}
        return self.model_dump(mode="json", exclude_none=True, exclude=everywhere)


class ScanPoint(Result):
    """The result of one point of a scan, as a run of that point alone would have it.

    `point` is its place among the scan's values, from 0. `value` is what the knob was set to, and
    `position` the mean of its read-backs.
    """

    point: int
    value: float
    position: float


class Scan(_Frozen):
    """The `points` of a scan over a `knob`, and the `curves` that they give, the main one first.

    The knob's `values` are in its `unit`. A point that has no result yet is not among `points`.
    """

    knob: str
    unit: str
    values: list[float]
    points: list[ScanPoint]
    curves: list[Curve]


Result.model_rebuild()
