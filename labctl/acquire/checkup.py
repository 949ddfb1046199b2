"""Asking each instrument of a bench how it is. No output is changed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from calibration.heater_chip import HeaterChip
from drivers import BenchError, ConfigError, Exposure, PowerMeter
from labctl.acquire.bench import Bench
from labctl.acquire.lifecycle import held

_COUNT_S = 0.5


@dataclass(frozen=True)
class Finding:
    """What was learnt about one device."""

    device: str
    ok: bool
    message: str


def examine(bench: Bench, photons: int) -> list[Finding]:
    """Open each device on its own, so that one failure does not hide the next."""
    findings = []

    def look(name: str, action: Callable[[], str]) -> bool:
        try:
            findings.append(Finding(name, True, action()))
        except (BenchError, ConfigError) as error:
            findings.append(Finding(name, False, str(error)))
        return findings[-1].ok

    with held(bench, [name for name in bench.for_counting if "switch" in name], "labctl check"):
        answering: set[str] = set()
        for name in bench.devices:
            if name == "chip" and not answering.issuperset(bench.names("heaters")):
                findings.append(Finding(name, False, "not checked: a heater source has failed"))
            elif look(name, partial(_identify, bench, name)):
                answering.add(name)
        if "chip" in answering and isinstance(bench.chip, HeaterChip):
            look("chip", partial(_heaters, bench.chip))
        for name in sorted(answering):
            if isinstance(meter := bench.devices[name], PowerMeter):
                look(name, partial(_powers, meter))
        if "detector" in answering:
            look("detector", partial(_rates, bench, photons))
    return findings


def _identify(bench: Bench, name: str) -> str:
    bench.devices[name].open()
    return bench.devices[name].identify()


def _heaters(chip: HeaterChip) -> str:
    if powered := chip.bank.powered():
        raise BenchError(f"channels {powered} are powered; `labctl safe` ramps them down")
    return "no heater reads back as powered"


def _powers(meter: PowerMeter) -> str:
    return "reads " + ", ".join(f"{watts:.3g}" for watts in meter.read_w()) + " W"


def _rates(bench: Bench, photons: int) -> str:
    bench.admit_source()
    counts = bench.detector.count(Exposure(photons, _COUNT_S))
    buckets = range(len(bench.detector.response))
    singles = [sum(n * outcome[b] for outcome, n in counts.histogram.items()) for b in buckets]
    rates = ", ".join(f"{clicks / counts.seconds:,.0f}" for clicks in singles)
    accepted = counts.accepted(photons) / counts.seconds
    said = f"clicks/s by bucket: {rates}; {photons}-photon events/s: {accepted:,.0f}"
    if counts.clicks <= bench.file.acquisition.min_click_rate_hz * counts.seconds:
        raise BenchError(f"{said}. The source is dark, or the thresholds or channels are wrong")
    if not accepted:
        raise BenchError(f"{said}. Check window_ps and delays_ps, and the number of photons")
    return said
