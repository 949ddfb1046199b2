"""The parts of a result that belong to rates and scans: corrected rates, curves and their fits."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Rate(_Frozen):
    """The rate of one kind of event, in events a second.

    Attributes:
        name: The pattern, as in "1,1,0,0"; or "events" for all that have N photons.
        unitary: The place of the pattern's unitary in the experiment's list.
        counted, seconds: The events as they were counted, and the time for which they were.
        hz: The rate without false events, for detectors that lose no photon.
        raw_hz: The rate for those detectors, with the false events left in.
        hz_per_event: What one counted event adds to the rate.
        budget: Each cause's part of `std`.
        shared: Each cause's one-sigma change of the rate that all the points of a scan share.
    """

    name: str
    unitary: int | None = None
    counted: int
    seconds: float
    hz: float
    std: float
    raw_hz: float
    hz_per_event: float
    budget: dict[str, float]
    shared: dict[str, float]


class Parameter(_Frozen):
    """A fitted number, with one standard deviation and each cause's part of that."""

    value: float
    std: float
    budget: dict[str, float]


class CurveFit(_Frozen):
    """A dip, a peak or a fringe that was fitted to a curve.

    Attributes:
        shape: That of a dip or a peak.
        parameters: Of a dip or a peak: "centre", "width" (the full width at half maximum),
            "baseline" and "height". Of a fringe: "period", "maximum" (the place of the one nearest
            to the scan's middle), "mean" and "amplitude". A rate has a "visibility" too, which is
            |height| / baseline or amplitude / mean. Any other dip or peak has its value
            "at_centre" instead.
        raw_visibility: The visibility with the false events left in.
        ideal_visibility: The visibility that identical photons would give on the calibrated chip.
        chi2, dof, p_value: The test of the fit. Where the points scatter more than their errors
            allow, the errors of the `parameters` have that as the cause "scatter". The cause
            "shape" is for the other shapes that the counts do not rule out.
        residuals: Each point's distance from the fit, in units of its own error.
        x, y: The fitted curve, for drawing.
    """

    model: Literal["dip", "peak", "fringe"]
    shape: str | None = None
    parameters: dict[str, Parameter]
    raw_visibility: float | None = None
    ideal_visibility: float | None = None
    good: bool
    chi2: float
    dof: int
    p_value: float
    residuals: list[float]
    x: list[float]
    y: list[float]


class Curve(_Frozen):
    """One quantity against the knob: `y` +- `std` at the read-backs `x` of some `points`."""

    name: str
    unit: str = ""
    points: list[int]
    x: list[float]
    y: list[float]
    std: list[float]
    fit: CurveFit | None = None
