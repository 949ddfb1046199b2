import numpy as np
import pytest

from drivers import Setup, Wiring
from drivers.detection import Bucket, Channel
from sim_backend.presets import preset
from sim_backend.source.clicks import channel_effects, click_distribution
from sim_backend.source.source import SimulatedSource, SourceConfig
from tests.support.builders import haar, matrix, reference
from tests.support.lab import hidden_label_law

WIRING = Wiring((0, 1, 2), ((0, 1, 2), (3, 4, 5)))


# The reference's dot has a stray photon in 1.5 % of its pulses.
SOURCES = {
    "identical": {},
    "visibility 0.9": {},
    "dot": {"kind": "dot", "g2": 2 * 0.015 / 1.015**2},
    "pair": {"kind": "pair", "pair_probability": 0.02},
    "heralded": {"kind": "heralded", "pair_probability": 0.02, "herald_efficiency": 0.3},
}


def simulated_law(transfer, efficiency, fock, visibility=1.0, **more):
    channels = [Channel(number=c, output=c, efficiency=e) for c, e in enumerate(efficiency)]
    buckets = [Bucket.of_channels(channels[:3]), Bucket.of_channels(channels[3:])]
    config = SourceConfig(visibility=visibility, **more)
    source = SimulatedSource(config, Setup(WIRING, sum(fock), {"fock": fock}))
    return click_distribution(source, channel_effects(transfer, buckets, WIRING))


@pytest.mark.parametrize("name", SOURCES)
def test_click_statistics_match_the_reference(name):
    table = reference("clicks")
    case, bench = table["cases"][name], (matrix(table["transfer"]), table["efficiency"])
    law = simulated_law(*bench, [1, 1, 0], case["visibility"], **SOURCES[name])
    # Each side leaves out pulses of many pairs, and not the same ones.
    assert law == pytest.approx(case["law"], abs=3e-7 if name == "heralded" else 1e-9)


@pytest.mark.parametrize("kind", ["pair", "heralded"])
def test_a_faint_pump_gives_the_statistics_of_one_pair(kind):
    transfer, efficiency = 0.8 * haar(6, 1)[:, :3], np.linspace(0.6, 0.9, 6)
    expected = hidden_label_law(np.sqrt(efficiency)[:, None] * transfer[:, :2], 0.7)[1:]
    law = simulated_law(transfer, efficiency, [1, 1, 0], 0.7, kind=kind, pair_probability=1e-6)[1:]
    assert law / law.sum() == pytest.approx(expected / expected.sum(), abs=1e-5)


@pytest.mark.parametrize("visibility", [0, 0.9, 1])
def test_click_statistics_match_photons_with_a_hidden_label(visibility):
    transfer, efficiency = 0.8 * haar(6, 1)[:, :3], np.linspace(0.6, 0.9, 6)
    expected = hidden_label_law(np.sqrt(efficiency)[:, None] * transfer[:, :2], visibility)
    assert simulated_law(transfer, efficiency, [1, 1, 0], visibility) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["lab", "lab-buckets", "lab-12"])
def test_a_lab_declares_only_its_wiring(name):
    tables = preset(name)
    declared = {key for bucket in tables["detector"]["buckets"] for key in bucket}
    assert declared <= {"channels", "outputs"}
    assert not tables["probe"].get("reference")
