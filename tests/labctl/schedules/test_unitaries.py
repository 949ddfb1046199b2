import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import calibration
import labctl
from drivers import ConfigError
from labctl import Experiment, InputError
from labctl.physics import fock
from labctl.physics.detection import effects_of
from labctl.physics.interference import arrival_chances
from tests.support.builders import experiment, haar, lift_by_permanents, source_bench, write
from tests.support.hidden import Light, overlapping
from tests.support.lab import hidden_label_law, photon_pair

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


class Circuit:
    """What labctl relies on of a Perceval circuit."""

    requires_polarization, defined = False, True

    def __init__(self, matrix):
        self._matrix = matrix

    def compute_unitary(self):
        return self._matrix


def circuits(listed, fed, **more):
    more = {"shots": 20_000} | more
    table = {"schedule": "unitaries", "unitaries": listed, "preparation": {"fock": fed}}
    return Experiment(modes=len(fed), photons=sum(fed), **table, **more)


@given(st.integers(0, 99), st.sampled_from([(1, 1, 0), (2, 1, 0), (1, 1, 1), (2, 0, 2)]))
def test_identical_photons_follow_permanents(seed, fed):
    unitary, photons = haar(3, seed), sum(fed)
    column = fock.patterns(3, photons).tolist().index(list(fed))
    found = arrival_chances(effects_of(unitary, [[0], [1], [2]]), fed, 1.0)
    assert found == pytest.approx(np.abs(lift_by_permanents(unitary, photons)[:, column]) ** 2)


@given(st.integers(0, 99), st.floats(0, 1))
def test_three_partly_distinguishable_photons_follow_their_hidden_labels(seed, visibility):
    effects = effects_of(haar(4, seed), [[0, 1], [2, 3]])
    light = Light.fed(np.eye(4)[:, :3], overlapping(3, visibility))
    z = np.exp(2j * np.pi * np.arange(4) / 4)[:, None, None]
    wanted = np.fft.fft(light.expectation(effects[0] + z * effects[1])).real / 4
    assert arrival_chances(effects, (1, 1, 1, 0), visibility) == pytest.approx(wanted, abs=1e-7)


def two_click_shares(unitary, patterns):
    law = hidden_label_law(unitary[:, :2], 0.9)
    shares = law[np.array(patterns) @ (1 << np.arange(6))]
    return shares / shares.sum()


@pytest.mark.slow
def test_circuits_on_the_lab_agree_with_permanents_and_survive_every_export(calibrated):
    bench, listed = calibrated("sim:lab"), [haar(6, seed) for seed in range(3)]
    result = labctl.run(circuits([*map(Circuit, listed)], [1, 1, 0, 0, 0, 0]), bench, seed=1)
    found = result.click_patterns
    assert found.visibility == pytest.approx(0.9, abs=0.02)
    assert result.fit.good and not result.warnings
    for unitary, each in zip(listed, found.unitaries, strict=True):
        wanted = two_click_shares(unitary, found.patterns)
        assert np.abs(each.measured - wanted).sum() / 2 < 0.03
        assert each.ideal == pytest.approx(wanted, abs=0.004)
        assert each.distance < 2 * each.distance_from_noise
        assert sum(each.counted) == 20_000 == pytest.approx(sum(each.predicted))

    for name in ("run.json", "run.npz", "run.nc", "run.csv", "run.labctl"):
        labctl.export("last", name)
    assert np.load("run.npz")["counted"].tolist() == [each.counted for each in found.unitaries]
    assert json.loads(Path("run.json").read_text())["patterns"][0]["unitary"] == 0
    labctl.import_archive("run.labctl", db="laptop.db")
    assert labctl.analyze(db="laptop.db").click_patterns == found
    assert labctl.analyze(buckets_only=True).click_patterns.outputs == [[0, 1, 2], [3, 4, 5]]
    assert "Unitary 2: distance" in labctl.report().read_text(encoding="utf-8")
    with pytest.raises(InputError, match="add --experiment"):
        labctl.import_counts("run.csv", 6, 2)
    labctl.export("last", "patterns.csv", patterns=True)
    moved = {"experiment": circuits(listed, [1, 1, 0, 0, 0, 0]), "transfer": "run.npz"}
    labctl.import_counts("patterns.csv", **moved, db="table.db")
    again = labctl.analyze(db="table.db").click_patterns
    assert (again.visibility, again.outputs) == (found.visibility, found.outputs)
    for one, other in zip(again.unitaries, found.unitaries, strict=True):
        assert (one.counted, one.ideal) == (other.counted, other.ideal)
        assert one.predicted == pytest.approx(other.predicted, abs=0.002)
        assert one.measured == pytest.approx(other.measured)
    # As custom, the same files show the photons' visibility V = 0.9 in the fidelity (1 + V) / 2.
    moved["experiment"] = moved["experiment"].model_copy(update={"schedule": "custom"})
    labctl.import_counts("patterns.csv", **moved, db="table.db")
    as_custom = labctl.analyze(db="table.db")
    assert as_custom.state_fidelity == pytest.approx(0.95, abs=0.02)
    with pytest.raises(InputError, match="no target"):
        labctl.analyze(target=experiment(6, 2))

    # The source's photons go to the occupied modes, whichever those are.
    moved = labctl.run(circuits(listed[:1], [0, 0, 1, 0, 1, 0]), bench, seed=1).click_patterns
    wanted = two_click_shares(listed[0][:, [2, 4]], moved.patterns)
    assert np.abs(moved.unitaries[0].measured - wanted).sum() / 2 < 0.03


@pytest.mark.slow
def test_perceval_itself_agrees(calibrated):
    pcvl = pytest.importorskip("perceval", reason="Perceval is only in the extra `benchmark`")
    circuit = pcvl.Circuit(6)
    for mode in (1, 0, 2, 1, 3, 4, 2):
        circuit.add(mode, pcvl.PS(0.4 + mode)).add(mode, pcvl.BS())
    fed = pcvl.BasicState([1, 1, 0, 0, 0, 0])
    processor = pcvl.Processor("SLOS", circuit, noise=pcvl.NoiseModel(indistinguishability=0.9))
    processor.min_detected_photons_filter(2)
    processor.with_input(fed)
    theirs = {tuple(state): chance for state, chance in processor.probs()["results"].items()}

    wanted = circuits([circuit], list(fed))
    found = labctl.run(wanted, calibrated("sim:lab"), seed=1).click_patterns
    shares = np.array([theirs.get(tuple(pattern), 0) for pattern in found.patterns])
    assert np.abs(found.unitaries[0].measured - shares / shares.sum()).sum() / 2 < 0.03
    assert calibration.decompose(circuit).unitary() == pytest.approx(circuit.compute_unitary())
    for refused in (processor, pcvl.PS(pcvl.P("phi")), pcvl.PBS()):
        with pytest.raises(ConfigError):
            calibration.decompose(refused)


def test_a_circuit_stands_for_its_matrix_everywhere():
    circuit, unitary = Circuit(haar(3, 1)), haar(3, 1)
    assert calibration.decompose(circuit).unitary() == pytest.approx(unitary)
    assert calibration.nearest_unitary(circuit) == pytest.approx(unitary)
    for table in ("preparation", "state", "target"):
        made = [
            Experiment(modes=3, photons=2, **{table: {"fock": [1, 1, 0], "unitary": each}})
            for each in (circuit, unitary)
        ]
        assert made[0] == made[1]
    assert experiment(schedule="expectation", unitary=circuit).unitary is not None
    with labctl.connect("sim:ideal") as bench:
        assert bench.apply(circuit).theta == pytest.approx(bench.apply(unitary).theta)
    circuit.defined = False
    with pytest.raises(ValidationError, match="parameters without a value"):
        circuits([circuit], [1, 1, 0])


def test_a_wrong_visibility_is_a_bad_fit_and_the_right_one_is_not():
    bench = source_bench(visibility=0.7)
    unknown = labctl.run(circuits([SPLITTER], [1, 1]), bench, seed=1)
    assert unknown.click_patterns.unitaries[0].measured[1] == pytest.approx(0.15, abs=0.01)
    assert "Bad fit" in unknown.warnings[0] and "`visibility`" in unknown.warnings[0]
    assert labctl.run(circuits([SPLITTER], [1, 1], visibility=0.7), bench, seed=1).fit.good


def test_files_passes_and_a_precision_from_the_command_line(cli):
    write("swap.txt", "0 1\n1 0\n")
    listed = 'schedule = "unitaries"\nunitaries = ["swap.txt", [[0.6, 0.8], [-0.8, 0.6]]]'
    for length in ("shots = 900\npasses = 2", "precision = 0.01"):
        write("e.toml", f"modes = 2\nphotons = 1\n{length}\n{listed}\n[state]\nfock = [1, 0]")
        assert len(cli("plan", "e.toml", "--precision", 0.01, "--json").json["configurations"]) == 2
        swapped, split = cli("run", "e.toml", "--json").json["click_patterns"]["unitaries"]
        assert swapped["measured"] == [0, 1]
        assert split["ideal"] == pytest.approx([0.36, 0.64])
    assert max(split["measured_std"]) <= 0.01
    assert "0.3600" in cli("show", "last").out
    assert "no estimator" in cli("analyze", "last", "--estimator", "linear").err


def test_photons_that_all_bunch_are_no_dark_source():
    clicks = "buckets = [{ channels = [1], outputs = [0] }, { channels = [2], outputs = [1] }]"
    bench = write("b.toml", f'[chip]\ndriver="sim-mesh"\n[detector]\ndriver="sim-clicks"\n{clicks}')
    wanted = circuits([np.eye(2), SPLITTER], [1, 1], shots=None, exposure_s=0.01)
    straight, bunched = labctl.run(wanted, bench, seed=1).click_patterns.unitaries
    assert (straight.counted, bunched.counted, bunched.distance) == ([10_000], [0], 0)


@pytest.mark.parametrize(
    ("listed", "fed", "said"),
    [
        ([np.eye(3)], [1, 1], "unitaries.0 has 3 modes"),
        ([np.ones((2, 2))], [1, 1], "not unitary"),
        ([np.eye(2)], [3, 2], "up to 4 photons"),
        ([np.eye(2)] * 1001, [1, 1], "at most 1000"),
    ],
)
def test_bad_lists_are_refused(listed, fed, said):
    with pytest.raises(ValidationError, match=said):
        circuits(listed, fed)


@pytest.mark.slow
def test_too_many_modes_and_a_precision_under_the_floor_are_refused_before_a_run(calibrated):
    with pytest.raises(ConfigError, match="watches 6 outputs"):
        labctl.run(circuits([np.eye(8)], [1, 1] + [0] * 6), calibrated("sim:lab"))
    with pytest.raises(InputError, match="its floor is"):
        labctl.run(
            Experiment(modes=3, photons=2, precision=1e-4, preparation=photon_pair(haar(3, 1))),
            "sim:lab",
        )
    assert labctl.runs() == []
