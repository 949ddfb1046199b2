import numpy as np
import pytest

from drivers import Setup, Wiring
from drivers.detection import Bucket, Channel
from sim_backend.clicks import channel_effects, click_law
from sim_backend.presets import preset
from sim_backend.source import Source, SourceConfig
from tests.lab import hidden_label_law
from tests.support import haar, matrix, reference

WIRING = Wiring((0, 1, 2), ((0, 1, 2), (3, 4, 5)))


def simulated_law(transfer, efficiency, fock, visibility=1.0):
    if not sum(fock):
        return np.eye(64)[0]
    channels = [Channel(number=c, output=c, efficiency=e) for c, e in enumerate(efficiency)]
    buckets = [Bucket.of_channels(channels[:3]), Bucket.of_channels(channels[3:])]
    source = Source(SourceConfig(visibility=visibility), Setup(WIRING, sum(fock), {"fock": fock}))
    return click_law(source, channel_effects(transfer, buckets, WIRING))


def together(first, second):
    """The law of two independent sources."""
    masks = np.arange(64)
    return np.bincount((masks[:, None] | masks).ravel(), np.outer(first, second).ravel())


@pytest.mark.parametrize("name", ["identical", "visibility 0.9", "dot", "pair", "heralded"])
def test_click_statistics_match_the_reference(name):
    table = reference("clicks")
    case, bench = table["cases"][name], (matrix(table["transfer"]), table["efficiency"])
    total = sum(weight for *_, weight in case["numbers"])
    law = sum(
        weight / total * simulated_law(*bench, [n, m, 0], case["visibility"])
        for n, m, weight in case["numbers"]
    )
    for stray in ([1, 0, 0], [0, 1, 0]):
        law += case["stray"] * (together(law, simulated_law(*bench, stray)) - law)
    assert law == pytest.approx(case["law"], abs=1e-12)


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
