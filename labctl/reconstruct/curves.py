"""The parts of a result that belong to rates and scans: corrected rates, curves and their fits."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Rate(_Frozen):
    """The rate of one kind of event, in events a second.

    Attributes:
        name: The pattern, as in "1,1,0,0". The name "events" stands for all that have N photons.
        unitary: The place of the pattern's unitary in the experiment's list, from 0.
        counted: The number of these events that were counted.
        seconds: The time for which they were counted.
        hz: The rate without false events, as detectors that lose no photon would see it.
        std: The standard deviation of `hz`.
        raw_hz: The rate for such detectors, with the false events left in.
        hz_per_event: What one counted event adds to the rate.
        budget: The part of `std` that each cause of error has.
        shared: For each cause that all the points of a scan share, the change of this rate when
            that cause is off by one standard deviation.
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
    """One fitted number of a curve.

    Attributes:
        value: The estimate.
        std: Its standard deviation.
        budget: The part of `std` that each cause of error has. The cause "scatter" is for points
            that scatter more than their errors allow. The cause "shape" is for the other shapes of
            a dip that the counts do not rule out. The cause "settings" is for the small error that
            the chip makes anew at each phase.
    """

    value: float
    std: float
    budget: dict[str, float]


class CurveFit(_Frozen):
    """A dip, a peak or a fringe that was fitted to a curve.

    Attributes:
        model: The kind of curve that was fitted.
        shape: The shape of a dip or a peak, such as "gaussian".
        parameters: The fitted numbers, by name. A dip or a peak has "centre", "width" (the full
            width at half maximum), "baseline" and "height". A fringe has "period", "maximum" (the
            place of the one nearest to the scan's middle), "mean" and "amplitude". The curve of a
            rate also has "visibility", which is |height| / baseline or amplitude / mean. Any other
            dip or peak has its value "at_centre" instead.
        raw_visibility: The visibility with the false events left in.
        ideal_visibility: The visibility that identical photons would give on the calibrated chip.
        good: Whether the fitted curve explains the points.
        chi2, dof, p_value: The chi-squared of the points, its degrees of freedom, and its p-value.
        residuals: Each point's distance from the fit, in units of its own error.
        x, y: Values of the knob and of the fitted curve, for drawing it.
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
    """One quantity of a scan, against the knob.

    Attributes:
        name: What the quantity is.
        unit: Its unit, if it has one.
        points: The numbers of the scan's points that the curve has, from 0.
        x: The knob's position at each of them, as it was read back.
        y, std: The quantity at each of them, and its standard deviation.
        fit: The dip, peak or fringe that was fitted, if one was found.
    """

    name: str
    unit: str = ""
    points: list[int]
    x: list[float]
    y: list[float]
    std: list[float]
    fit: CurveFit | None = None
