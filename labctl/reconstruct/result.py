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
    """The expectation value of one unitary on the modes.

    Attributes:
        value: The estimate.
        std: The standard deviations of its real and of its imaginary part.
        determined: False if the value depends on input phases that are unknown. Do not use it then.
    """

    value: _Complex
    std: _Complex | None = None
    determined: bool = True


class Disagreement(_Frozen):
    """One configuration's share of chi-squared.

    Attributes:
        configuration: The configuration's label.
        chi2: What its counts add to the chi-squared of the fit.
    """

    configuration: str
    chi2: float


class Fit(_Frozen):
    """How well the fitted state explains the counts.

    A p-value is the probability that sound counts would disagree at least as much. A value under
    0.002 counts as a failed test.

    Attributes:
        good: Whether the counts agree with the result, within the whole error budget. If not, the
            error bars cannot be trusted, and a warning says what to do.
        cause: The likeliest reason for a fit that is not `good`, such as "efficiency" or "drift".
        chi2: Pearson's chi-squared between the counted and the fitted events.
        dof: The degrees of freedom, which is the mean that `chi2` should have.
        p_value: The p-value of `chi2`.
        physical_p_value: The p-value of the test that a physical rho_HW explains the counts. It
            tests how much worse the fit becomes when rho_HW is made physical. For the custom
            schedule, it is that of the sector's state if that is lower.
        drift_p_value: The p-value of the test that all passes agree. A single pass has none.
        runs_p_value: The p-value of the test that pooled runs agree. A single run has none.
        misfit: Roughly the rms error of an outcome's probability that shot noise does not explain.
        surplus: The number of events with too many photons, divided by that of accepted events.
        diagonal_widening: The factor by which the diagonal of the state scatters more than shot
            noise allows, judged from the residuals. It is 1 unless the excess is significant.
        worst: The configurations that add most to `chi2`.
        expected: The fitted counts, with a row for each configuration and a column for each
            outcome. They are given only in Python.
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
    """What the events with N - 1 and N + 1 clicks say about the photon source.

    Attributes:
        kind: The kind of source that was stated. Without one, nothing is subtracted from the
            counts, and `g2` and `false_share` are computed as for a quantum dot.
        transmission: The probability that a photon from the source gives a click.
        g2, g2_std: The second-order correlation g2(0) of a quantum dot or of a heralded source, and
            its standard deviation.
        pair_probability, pair_probability_std: For a pair source, the probability of two pairs
            divided by that of one pair, and its standard deviation.
        false_share, false_share_std: The fraction of the accepted events that surplus photons made,
            and its standard deviation.
        accidental_share: The fraction of the accepted events that are accidental coincidences, as
            the time tagger's delayed window shows.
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
    """A set of Fock patterns that turn into each other when the modes are shifted cyclically.

    Attributes:
        pattern: One of the patterns, as the number of photons in each mode.
        size: The number of patterns in the set.
        weight, weight_std: Their total probability, and its standard deviation.
    """

    pattern: list[int]
    size: int
    weight: float
    weight_std: float | None = None


class EntanglementTest(_Frozen):
    """An entanglement witness: a fidelity, compared with the most that less entangled states reach.

    Attributes:
        fidelity, fidelity_std: The fidelity with the target, and its standard deviation.
        fidelity_lower: A lower bound on the fidelity, which holds with the given `confidence`.
        confidence: It is 0.95 for the test of the whole state, and 0.999 for that of the sector.
        thresholds: The highest fidelity that a state of Schmidt number 1, 2, ... can have. The
            first is therefore the limit for a separable state.
        sigma: By how many standard deviations the fidelity exceeds the first threshold. It uses the
            scatter that a state at that threshold would have. A target that is not entangled has
            none.
        entangled: Whether `fidelity_lower` is above the first threshold. If it is not, the state
            may still be entangled.
        schmidt_number: The Schmidt number that `fidelity_lower` proves. The true one may be higher.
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
    """The tests of entanglement between two parties.

    A sector is one way to split the N photons between the parties. The main sector is the one that
    is likeliest in the target.

    Attributes:
        parties: The modes of each party.
        entangled: Whether either test shows entanglement.
        modes: The test of the whole state. By this test, even one photon behind a beam splitter is
            entangled. Only the custom schedule can leave it undetermined.
        sector: The test within the main sector, which is the entanglement that the parties can use.
            It is given if the target is entangled there and the counts determine it. The custom
            schedule gives its fidelity for a sector without entanglement too.
        sector_photons: The number of photons that each party holds in the main sector.
        sector_weight, sector_weight_std: The measured probability of that sector, and its standard
            deviation.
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
    """What was counted behind one of your unitaries. Each list has an item for each pattern.

    Attributes:
        unitary: Its place in the experiment's list, from 0.
        counted: The events that were counted.
        predicted: The events that the calibration predicts, with the detectors as they are.
        measured: Each pattern's share of the events, corrected for false events, unequal
            efficiencies and the outputs' losses. Compare this with theory.
        measured_std: The standard deviation of each share. It leaves out the errors of the
            efficiencies.
        ideal: The share that the matrix itself gives, at the same visibility.
        distance: The total variation distance between `counted` and `predicted`. That is half the
            sum of the absolute differences between their shares.
        distance_from_noise: The `distance` that shot noise alone would give.
        distance_to_ideal: The total variation distance between `measured` and `ideal`. It shows how
            well the chip makes this matrix.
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

    Attributes:
        outputs: The chip's outputs, in the groups that the detectors can tell apart.
        patterns: Each pattern lists the photons that were recorded in each of those groups.
        visibility: The photons' Hong-Ou-Mandel visibility, as the predictions assume it.
        unitaries: The counts and the predictions for each unitary.
    """

    outputs: list[list[int]]
    patterns: list[list[int]]
    visibility: float
    unitaries: list[UnitaryResult]


class Raw(_Frozen):
    """The figures of a result as they are without the correction for surplus photons.

    Attributes:
        rho_hw, rho_fock: The uncorrected density matrices.
        operators, expectations: The uncorrected expectation values.
        purity, fidelity: The uncorrected purity and fidelity of rho_HW.
        indistinguishability: The uncorrected indistinguishability.
        fock_purity, fock_fidelity: The uncorrected purity and fidelity of `rho_fock`.
        state_fidelity, state_fidelity_std, state_fidelity_lower: The uncorrected state fidelity,
            with its standard deviation and its 95 % lower bound.
        schmidt_number, entanglement: What the events show of entanglement as they were counted.
    """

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
    """The state that an analysis was compared with, in place of the run's own target.

    Attributes:
        file: The experiment file that it came from, if it came from a file.
        tables: Its [target] table, and its `parties` if it has any.
    """

    file: str | None = None
    tables: dict[str, Any]


Interval = tuple[float, float]
# What is known of the input phases. They do not matter for a state that is "prepared" in the mesh.
# For a state from outside they are "stable" if they are tied to the calibration, "assumed" to be a
# reference's, or "unknown".
InputPhases = Literal["prepared", "stable", "assumed", "unknown"]


class Result(_Frozen):
    """The result of one analysis: the state or the values that were measured, with their errors.

    A quantity that the run does not determine is None in Python, and is left out of the JSON. The
    exception is a run with unknown input phases, so look at `undetermined` too.

    A name that ends in `_std` is one standard deviation, with the whole error budget. If it is
    complex, it holds those of the real and of the imaginary part. A name that ends in `_interval`
    is a 95 % interval, as its lower and its upper end.

    Attributes:
        run: The number of the run. For pooled runs it is the lowest of their numbers.
        analysis: The number of this analysis among those of the run, from 1. An analysis that was
            not stored has none.
        kind: Whether the counts are "measured", "simulated" or "imported".
        used: The runs, passes and times that it is from, and its options and target. An analysis
            that an earlier release stored lacks this, and is of one whole run.
        estimator: The name of the method that turned the counts into this result.
        converged: Whether the fit reached its tolerance. If it did not, there is a warning.
        modes, photons: The number of modes M, and of photons N.
        schedule: The name of the schedule that was measured.
        events: The number of accepted events that were used. In a scan it is that of all the
            points.
        buckets: The detectors of each bucket, as the analysis took them to be.
        samples: The number of random replicas that were drawn for the error bars. With 0 there are
            no error bars.
        seed: The seed of those replicas.
        efficiency_std: The error of each bucket's efficiency that was given to the analysis.
        buckets_only: Whether only the number of clicks in each bucket was used, and not which
            detectors clicked.
        common_rate: For the custom schedule, whether all the settings were taken to have one rate
            of events.
        input_phases: What is known of the phases at the chip's inputs. They do not matter for a
            state that is "prepared" in the chip. For a state from outside they are "stable" if they
            are tied to the calibration, "assumed" if they are taken to be those of the reference
            light, or else "unknown". An imported table has no such mark.
        undetermined: The names of what the run does not determine. With unknown input phases, those
            fields still have numbers, but for one arbitrary choice of the phases, so use only the
            `_diagonal` fields. For the custom schedule they have no numbers, and can be "rho_hw",
            "operators", "state_fidelity", "mode_entanglement", "sector_fidelity" and
            "sector_weight".
        other_target: The target of the fidelities, if it is not the run's own.
        rank: The rank of the state, if fock-mle was given one or chose one.
        rho_hw, rho_hw_std: The reduced density matrix rho_HW, which is M x M. It exists only if M
            and N have no common factor.
        rho_hw_diagonal, rho_hw_diagonal_std: The diagonal of rho_HW, which does not depend on the
            input phases.
        target_rho_hw: The rho_HW of the target.
        operators, operators_std: The expectation values of the Heisenberg-Weyl operators. The entry
            [k, l] is that of L(k,l) = X^k Z^l.
        expectations: The expectation values by name, for a run that measures only some operators.
        purity, purity_std, purity_interval: The purity of rho_HW, which is the trace of its square.
            It is usually below 1 even for a pure state.
        fidelity, fidelity_std, fidelity_interval: The squared Uhlmann fidelity between rho_HW and
            the target's rho_HW. Its true value is an upper bound on the fidelity of the whole
            state, so the estimate is such a bound only within its error. If the run gives
            `rho_fock` and there is no rho_HW, this and `purity` are those of `rho_fock`.
        indistinguishability, indistinguishability_std, indistinguishability_interval: How alike the
            photons are, from the schedule of that name. It is 1 for identical photons. For two
            photons it is their Hong-Ou-Mandel visibility.
        fock_basis: The photons in each mode, for each row and column of `rho_fock`.
        rho_fock, rho_fock_std: The density matrix of the whole state in the Fock basis. From
            visible-mle it is the part in which the photons are identical, so its trace can be below
            1.
        rho_fock_diagonal, rho_fock_diagonal_std: The probability of each Fock pattern, which does
            not depend on the input phases.
        target_rho_fock: The target's density matrix in the same basis.
        fock_purity, fock_purity_std, fock_purity_interval: The purity of `rho_fock`.
        fock_fidelity, fock_fidelity_std, fock_fidelity_interval: The fidelity of `rho_fock` with
            the target.
        orbits: The probability in `rho_fock` of each set of cyclically shifted patterns.
        rho_hw_general, rho_hw_general_std: The M x M matrix that stands in for rho_HW if M and N
            have a common factor. It is computed from `rho_fock`.
        state_fidelity, state_fidelity_std: The fidelity of the whole state with a pure target. It
            does not assume that the photons are identical.
        state_fidelity_lower: A lower bound on the state fidelity, which holds with 95 % confidence.
        state_fidelity_budget: The part of `state_fidelity_std` that each cause of error has.
        schmidt_number: With parties, the higher of the Schmidt numbers that the two tests in
            `entanglement` prove. A number above 1 shows entanglement.
        entanglement: The tests of entanglement, if the experiment names parties.
        click_patterns: The result of the unitaries schedule, which reconstructs no state.
        rates: The corrected rates of events, for a point of a scan and for the unitaries schedule.
        scan: The points and the curves of a scan.
        precision, precision_goal: For a run that stops at a precision, the one that it reached and
            the one that was asked for. The precision is the largest error bar, or the rms error of
            an entry if that is more.
        error_budget: The error bars that each cause gives, such as "shot_noise" or "calibration".
            Their squares add up to those of `rho_hw_std`. Without a rho_HW they are for
            `operators_std`, for the `expectations` in order, or for the `state_fidelity`.
        source: What the run shows of the photon source.
        raw: The main figures without the correction for surplus photons, if that was made.
        fit: How well the result explains the counts. In a scan it is for all the points together.
        warnings: What may make the result wrong. Read them before you quote it.
        notes: What the analysis assumed, corrected or left out.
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

    Attributes:
        point: Its place among the scan's `values`, from 0.
        value: What the knob was set to.
        position: The mean of the positions that were read back from the knob.
    """

    point: int
    value: float
    position: float


class Scan(_Frozen):
    """The results of a scan, which repeats an experiment while one knob changes.

    Attributes:
        knob: The name of the actuator or of the phase that was scanned.
        unit: The unit of the knob's values.
        values: All the values that the experiment asks for.
        points: The result at each value. A point that has no result yet is left out.
        curves: The quantities that were followed from point to point. The first is the main one.
    """

    knob: str
    unit: str
    values: list[float]
    points: list[ScanPoint]
    curves: list[Curve]


Result.model_rebuild()
