import numpy as np
import pytest

from calibration.chip.model import ChipModel
from calibration.fitting.dense_solver import normal_equations
from calibration.fitting.parameters import WIDTHS, Parameters
from calibration.light.laser import LaserMisfit
from calibration.light.photon_misfit import PhotonMisfit
from calibration.measuring.plan import DetectorGroup
from calibration.measuring.probe import Reference
from calibration.measuring.settings_choice import shortest_order
from calibration.measuring.tally import Tally, tally_of
from calibration.mesh.named import rectangular
from drivers import Counts
from tests.support.lab import hidden_label_law

MODES, HEATERS, SETTINGS = 4, 12, 10
EACH, MERGED = [[0], [1], [2], [3]], [[0, 1], [2, 3]]


def model_of(rng):
    ones = np.ones(HEATERS)
    model = ChipModel.from_heaters(
        rectangular(MODES), list(range(HEATERS)), ones, 50 * ones, rng.random(HEATERS)
    )
    return model.changed(coupler_rad=rng.normal(0, 0.05, HEATERS), cell_loss_db=0.3)


def laser_misfit(rng, power_mw):
    watts = rng.random((SETTINGS, MODES, MODES + 1))
    return LaserMisfit(power_mw, watts, Reference(position=9, phases_rad=[0, 1, 2, 4]))


def photon_misfit(groups, inputs, miscounts=False):
    def made(rng, power_mw):
        size = len(groups)
        counts = rng.poisson(1e6, (SETTINGS, size)), rng.poisson(300, (SETTINGS, size, size))
        rates_mhz = 200 * rng.random((SETTINGS, size))
        misread = tuple(rng.random(each.shape) * each for each in counts) if miscounts else None
        tally = Tally(*counts, np.full(size, 0.25 if size == 2 else 1.0), rates_mhz, misread)
        return PhotonMisfit(power_mw, tally, MODES, inputs, groups)

    return made


@pytest.mark.parametrize(
    "made",
    [
        laser_misfit,
        photon_misfit(EACH, [0, 1, 3]),
        photon_misfit(MERGED, [1, 1, 2]),
        photon_misfit(MERGED, [0, 1], miscounts=True),
    ],
)
def test_the_normal_equations_match_finite_differences(made):
    rng = np.random.default_rng(0)
    model, power_mw = model_of(rng), 50 * rng.random((SETTINGS, HEATERS))
    misfit = made(rng, power_mw)
    space = Parameters(model, power_mw.mean(axis=0), WIDTHS, misfit)
    weights, start = 1.0 + misfit.blocks, 1e-3 * rng.random(space.size)

    def residuals(vector):
        return (misfit.residuals(space.model(vector), space.values(vector)) * weights).ravel()

    steps = 1e-5 * np.eye(space.size)
    slopes = np.array([residuals(start + step) - residuals(start - step) for step in steps]) / 2e-5
    curvature, gradient = normal_equations(space, start, misfit, weights)
    # The slopes of photons leave out how the rate of collisions follows the chip, which is slight.
    scale = np.sqrt(np.diag(slopes @ slopes.T)) + 1e-4 * np.abs(slopes).max()
    assert np.abs((curvature - slopes @ slopes.T) / np.outer(scale, scale)).max() < 0.02
    error = (gradient - slopes @ residuals(start)) / scale
    assert np.abs(error).max() < 0.01 * np.linalg.norm(residuals(start))


@pytest.mark.parametrize("merged", [False, True])
def test_singles_and_pairs_are_those_of_permanents(merged):
    """Each output has two click detectors; merged, each bucket's light meets two."""
    rng, visibility = np.random.default_rng(1), 0.8
    model, power_mw = model_of(rng), 50 * rng.random((1, HEATERS))
    fields = 0.7 * model.circuit.propagate(model.phases(power_mw), np.eye(MODES)[:, :2])
    law = hidden_label_law(np.repeat(fields[0], 2, axis=0) / np.sqrt(2), visibility)
    patterns = dict.fromkeys(range(256), 0.0)
    for mask, chance in enumerate(law):
        both = (mask | mask >> 2) & 0b00110011 if merged else mask
        patterns[both] += 1e9 * chance
    outputs, bits = (MERGED, [0x03, 0x30]) if merged else (EACH, [0x03, 0x0C, 0x30, 0xC0])
    groups = [
        DetectorGroup(outputs=ports, bucket=0, bits=own, detectors=2)
        for ports, own in zip(outputs, bits, strict=True)
    ]
    tally = tally_of([Counts({}, 1.0, patterns)], groups)
    misfit = PhotonMisfit(power_mw, tally, MODES, [0, 1], outputs)
    values = {kind: 0 * widths for kind, widths in misfit.nuisances.items()}
    assert misfit.visibility(values) == visibility
    assert misfit.expected(fields, values) == pytest.approx(misfit.counts, rel=1e-9)


def test_the_order_of_settings_shortens_the_ramps():
    drives = 7 * np.sqrt(np.random.default_rng(3).random((500, 13)))
    order = shortest_order(drives)
    assert sorted(order) == list(range(500))
    was, now = (np.abs(np.diff(each, axis=0)).max(axis=1).sum() for each in (drives, drives[order]))
    assert now < 0.65 * was


def test_a_tally_corrects_for_the_readout_and_knows_the_noise_of_that():
    rng = np.random.default_rng(0)
    readout = [[0.95, 0.1, 0, 0], [0.05, 0.85, 0.2, 0], [0, 0.05, 0.75, 0.3], [0, 0, 0.05, 0.7]]
    absorbed = {(0, 0): 40_000, (1, 0): 20_000, (0, 1): 9000, (2, 0): 3000, (1, 1): 900, (0, 3): 50}
    plain = [DetectorGroup(outputs=[b], bucket=b, bits=None, detectors=None) for b in (0, 1)]
    groups = [group.model_copy(update={"readout": readout}) for group in plain]

    def read():
        columns = np.array(readout).T
        chances = [np.outer(columns[a], columns[b]).ravel() for a, b in absorbed]
        counts = rng.multinomial(list(absorbed.values()), chances).sum(axis=0)
        return Counts(dict(zip(np.ndindex(4, 4), counts, strict=True)), 1.0)

    true, found = (
        tally_of([Counts(absorbed, 1.0)], plain),
        tally_of([read() for _ in range(600)], groups),
    )
    for counts, wanted, variance in zip(
        (found.singles, found.pairs), (true.singles, true.pairs), found.misread, strict=True
    ):
        assert np.all(np.abs(counts.mean(axis=0) - wanted[0]) < 0.2 * counts.std(axis=0))
        assert counts.var(axis=0) == pytest.approx(variance.mean(axis=0), rel=0.25)


def test_a_tally_reads_a_number_from_its_highest_channel_beside_click_detectors():
    counter = DetectorGroup(outputs=[0, 1], bucket=0, bits=0b00111, detectors=None)
    clicks = [DetectorGroup(outputs=[2 + i], bucket=1, bits=8 << i, detectors=1) for i in (0, 1)]
    tally = tally_of([Counts({}, 1.0, {0b01010: 5, 0b10011: 1})], [counter, *clicks])
    assert tally.singles.tolist() == [[12, 5, 1]] and tally.pairs[0, 0].tolist() == [6, 10, 2]
