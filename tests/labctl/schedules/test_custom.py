"""The custom schedule through the command line: import, analysis, export and reports."""

from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers.detection import Bucket
from labctl.experiment import build_schedule
from labctl.physics import fock
from labctl.physics.detection import joint_response, outcomes_up_to
from tests.support import own_settings as own
from tests.support.builders import experiment, haar, write
from tests.support.own_settings import NINE_BASES, PAIR_OUTCOMES, PAIRS, PROJECTORS

IMPORT = ("import", "counts.csv", "--experiment", "pair.toml", "--transfer", "T.npy")
TAGS = """window_ps = 1000
[[buckets]]
channels = [1, 2]
outputs = {}
[[buckets]]
channels = [3, 4]
outputs = {}
"""


def write_pair(matrices=NINE_BASES, outcomes=PAIR_OUTCOMES, state="noisy Bell", **more):
    expected = 4000 * own.pair_chances(PAIRS[state], matrices, outcomes)
    if "seconds" in more:
        expected *= np.array(more["seconds"])[:, None]
    counts = np.random.default_rng(0).poisson(expected)
    own.write(matrices, outcomes, counts, **more)
    own.write_pair_experiment([0, 1, 1, 0])
    return counts


def imported(cli, *more):
    run = cli(*IMPORT, *more, "--json").json["run"]
    return cli("analyze", run, "--json").json


def sector_fidelity(result):
    return result["entanglement"]["sector"]["fidelity"]


def test_the_kwiat_groups_pair_is_entangled_and_fits_badly(cli):
    matrices, counts = own.kwiat()
    own.write_pair_experiment([0, 1, 1, 0])
    for seconds, dof in ((None, 12), ([10] * 9, 20)):
        own.write(matrices, PAIR_OUTCOMES, counts, seconds=seconds)
        found = imported(cli)
        assert sector_fidelity(found) == pytest.approx(0.80, abs=0.02)
        assert found["events"] == 59_843 and found["fit"]["dof"] == pytest.approx(dof, abs=0.01)
        assert not found["fit"]["good"] and found["warnings"][0].startswith("Bad fit")
        assert "state_fidelity" in found["undetermined"] and "state_fidelity" not in found


@pytest.mark.slow
def test_stareks_product_states_agree_with_a_poisson_fit_and_are_not_entangled(cli):
    tomograms, targets = own.starek()
    for counts, target in zip(tomograms, targets, strict=True):
        own.write_pair_experiment(target)
        wanted = (target @ own.poisson_fit(counts) @ target).real
        singly = (PROJECTORS, [(1, 1)], counts[:, None])
        for table in (singly, (NINE_BASES, PAIR_OUTCOMES, own.in_nine_bases(counts))):
            own.write(*table)
            found = imported(cli)
            assert sector_fidelity(found) == pytest.approx(wanted, abs=0.01)
            assert not found["entanglement"]["entangled"]
        # A product target can show nothing, so the Bell state nearest to it is tried too.
        left, _, right = np.linalg.svd(target.reshape(2, 2))
        nearest = own.pair_vector((left @ right).ravel())
        assert not own.analysed(*singly, nearest, own.PARTIES).entanglement.entangled


@pytest.mark.parametrize("singly", [False, True])
def test_a_run_survives_every_export(cli, singly):
    if singly:
        seconds = np.linspace(0.5, 2, 36).tolist()
        write_pair(PROJECTORS, [(1, 1)], "Bell", columns=["n_a", "n_b"], seconds=seconds)
    else:
        write_pair(outcomes=fock.patterns(4, 2).tolist())
    first = imported(cli, "--efficiency", *[0.8, 0.7, 0.8, 0.7][: 2 if singly else 4])
    assert first["common_rate"] == singly
    for name in ("run.csv", "run.npz", "run.json", "run.labctl"):
        assert cli("export", 1, name).status == 0
    cli("import", "run.csv", "--experiment", "pair.toml", "--transfer", "run.npz")
    again = cli("analyze", 2, "--json").json
    assert again == first | {"run": 2, "used": again["used"]}
    cli("import", "run.labctl", "--db", "laptop.db")
    assert cli("analyze", 1, "--json", "--db", "laptop.db").json == first | {"analysis": 2}
    assert cli("compare", 1, 2, "--json").json["largest_difference"] == 0
    assert "input phases" not in cli("compare", 1, 2).out


def test_the_terminal_and_the_report_name_what_is_undetermined(cli):
    write_pair()
    imported(cli)
    assert set(labctl.figures()) == {"certificate", "outcomes"}
    for text in (cli("show", 1).out, labctl.report().read_text(encoding="utf-8")):
        assert "fidelity with 1 + 1 photons" in text and "undetermined by these settings" in text
        assert "input phases" not in text


def test_the_rows_of_a_table_may_come_in_any_order(cli):
    write_pair()
    first = imported(cli)
    header, *rows = Path("counts.csv").read_text().splitlines()
    write("counts.csv", "\n".join([header, *rows[::-1]]))
    assert imported(cli)["entanglement"] == first["entanglement"]


@pytest.mark.parametrize("outputs", [([0, 1], [2, 3]), ([0, 2], [1, 3])])
def test_click_patterns_give_what_photon_numbers_do(cli, outputs):
    counts = write_pair()
    wanted = imported(cli)
    write("tags.toml", TAGS.format(*outputs))
    masks = np.array(PAIR_OUTCOMES)[:, np.ravel(outputs)] @ [1, 2, 4, 8]
    own.write(NINE_BASES, masks[:, None].tolist(), counts, columns=["pattern"])
    found = imported(cli, "--tags", "tags.toml")
    assert sector_fidelity(found) == pytest.approx(sector_fidelity(wanted), abs=1e-5)
    assert found["undetermined"] == wanted["undetermined"]
    # Sums over each party show nothing. Sums across the parties still show their correlations.
    summed = cli("analyze", 2, "--buckets-only", "--json").json
    assert ("sector_fidelity" in summed["undetermined"]) == (outputs[0] == [0, 1])


def test_recordings_watch_every_outcome(cli):
    counts = write_pair() // 20
    write("tags.toml", "tick_ps = 1\n" + TAGS.format([0, 1], [2, 3]))
    for setting, row in enumerate(counts):
        events = np.repeat(PAIR_OUTCOMES, row, axis=0)
        np.random.default_rng(setting).shuffle(events)
        tags = [f"{10**6 * (event + 1)},{output + 1}" for event, output in np.argwhere(events)]
        write(f"{setting}.csv", "\n".join(["time,channel", *tags]))
    write("counts.csv", "setting,file\n" + "".join(f"{i},{i}.csv\n" for i in range(9)))
    found = imported(cli, "--tags", "tags.toml")
    assert found["events"] == counts.sum() and "not watched" not in " ".join(found["notes"])
    assert sector_fidelity(found) == pytest.approx(0.925, abs=0.03)


def standard_counts(buckets=None):
    """The standard schedule's matrices and exact counts, with the short and the over events."""
    wanted = experiment(3, 2, white=0.2)
    matrices = build_schedule(wanted).transfers()
    by_row = own.chances(matrices, wanted.target().density_matrix(), 2)
    outcomes = outcomes_up_to(2, 4)
    response = joint_response(buckets or [Bucket()] * 2, outcomes, fock.patterns(2, 2))
    counts = np.rint(1e7 * own.in_two_buckets(by_row, 6, 2) @ response.T)
    write("pair.toml", 'modes = 3\nphotons = 2\nschedule = "custom"\nshots = 5\nprecision = 0.1\n')
    return wanted.target().rho_hw(), matrices, outcomes.tolist(), counts


def test_tags_say_which_rows_feed_each_bucket(cli):
    truth, matrices, outcomes, counts = standard_counts()
    own.write(matrices, outcomes, counts, columns=["n_a", "n_b"])
    assert np.array(imported(cli)["rho_hw"]) @ [1, 1j] == pytest.approx(truth, abs=1e-4)

    # Now A has row 2 and B row 0, each a projector of a pair.
    matrices = np.insert(PROJECTORS[:, ::-1], 1, 0.3, axis=1)
    counts = write_pair(PROJECTORS, [(1, 1)])
    own.write(matrices, [(1, 1)], counts, columns=["n_a", "n_b"])
    assert "3 rows for 2 buckets" in cli(*IMPORT).err
    write("tags.toml", TAGS.format([2, 2], [0, 0]))
    assert sector_fidelity(imported(cli, "--tags", "tags.toml")) == pytest.approx(0.925, abs=0.01)


def test_a_readout_from_files_takes_the_miscounted_events_out(cli):
    readout = np.eye(5) * 0.9 + np.eye(5, k=1) * 0.08 + np.eye(5, k=-1) * 0.02
    readout += np.diag(1 - readout.sum(axis=0))
    np.savetxt("readout.csv", readout, delimiter=",")
    truth, *table = standard_counts([Bucket(efficiency=0.3, readout=readout)] * 2)
    own.write(*table, columns=["n_a", "n_b"])
    files = ("--readout", "readout.csv", "readout.csv")
    assert np.array(imported(cli, *files)["rho_hw"]) @ [1, 1j] == pytest.approx(truth, abs=3e-4)
    assert np.abs(labctl.analyze(readout=["none", "none"]).rho_hw - truth).max() > 0.005
    assert labctl.analyze(readout=np.array([readout] * 2)).rho_hw == pytest.approx(truth, abs=3e-4)
    assert "readout matrix" in cli("show", 1).out
    assert "readout matrix up to" in labctl.report().read_text(encoding="utf-8")
    assert "needs 2 values" in cli("analyze", 1, "--readout", "readout.csv").err


def test_an_error_of_the_efficiencies_is_what_a_refit_gives(cli):
    write_pair(state="tilted product")
    own.write_pair_experiment([0, 1, 0, 0])
    imported(cli, "--efficiency", 0.8, 0.8, 0.8, 0.8)
    plain = labctl.analyze().entanglement.sector
    moved = [
        labctl.analyze(efficiency=0.8 - 0.04 * each).entanglement.sector.fidelity - plain.fidelity
        for each in np.eye(4)
    ]
    widened = labctl.analyze(efficiency_std=0.04).entanglement.sector.fidelity_std
    assert widened == pytest.approx(np.linalg.norm([*moved, plain.fidelity_std]), rel=0.05)
    assert widened > 1.5 * plain.fidelity_std


def test_a_run_of_unitaries_imports_as_itself_and_as_custom(cli):
    unitaries = [haar(3, seed) for seed in range(12)]
    tables = {"modes": 3, "photons": 2, "preparation": {"fock": [1, 1, 0]}, "shots": 20_000}
    wanted = labctl.Experiment(**tables, schedule="unitaries", unitaries=unitaries)
    first = labctl.run(wanted, seed=1)
    for name in ("run.csv", "run.npz"):
        cli("export", 1, name)
    labctl.import_counts("run.csv", experiment=wanted, transfer="run.npz")
    assert labctl.analyze().click_patterns == first.click_patterns
    as_custom = labctl.Experiment(**tables, schedule="custom", unitaries=unitaries)
    labctl.import_counts("run.csv", experiment=as_custom, transfer="run.npz")
    found = labctl.analyze()
    assert found.fit.good and found.undetermined == []
    assert found.state_fidelity == pytest.approx(1, abs=0.01)
    assert found.rho_hw == pytest.approx(as_custom.target().rho_hw(), abs=0.01)
    # Without the preparation, nothing is known of the input that had no light.
    labctl.import_counts(
        "run.csv", experiment=experiment(3, 2, schedule="custom"), transfer="run.npz"
    )
    assert "rho_hw" in labctl.analyze().undetermined


@pytest.mark.parametrize("command", ["run", "plan"])
def test_it_cannot_be_run(cli, command):
    own.write_pair_experiment([0, 1, 1, 0])
    refused = cli(command, "pair.toml")
    assert refused.status == 2 and "cannot be planned or run" in refused.err


def rewritten(old, new):
    return lambda: write("counts.csv", Path("counts.csv").read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: np.save("T.npy", NINE_BASES[:8]), "line 34: there is no setting 8"),
        (lambda: np.save("T.npy", NINE_BASES[[*range(9), 0]]), "(setting=9). List a count of 0"),
        (lambda: np.save("T.npy", NINE_BASES[..., :3]), "(configurations, outputs, 4 modes)"),
        (lambda: np.save("T.npy", np.tile(NINE_BASES, (1, 2, 1))), "8 rows for 4 buckets"),
        (lambda: np.save("T.npy", NINE_BASES * np.nan), "finite numbers"),
        (lambda: np.save("T.npy", np.ones((30_000, 4, 4))), "the limit is 25,000"),
        (rewritten(",2.5\n", ",3\n"), "line 3, column seconds: 2.5, but line 2 has 3"),
        (rewritten(",2.5\n", ",0\n"), "line 2, column seconds: 0 is no exposure"),
        (rewritten("setting", "basis"), "has no column setting"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(cli, spoil, message):
    write_pair(seconds=[2.5] * 9)
    spoil()
    refused = cli(*IMPORT)
    assert refused.status == 2 and message in " ".join(refused.err.split())
    assert not Path("labctl.db").exists()


def test_rows_that_are_not_normalised_get_a_warning(cli):
    write_pair()
    np.save("T.npy", NINE_BASES / np.abs(NINE_BASES).max(axis=2, keepdims=True))
    assert "rows are normalised" in imported(cli)["warnings"][-1]


def test_it_needs_matrices_but_no_experiment_file(cli):
    write_pair()
    assert "add --transfer" in cli(*IMPORT[:4]).err
    cli("import", "counts.csv", "--modes", 4, "--photons", 2, "--transfer", "T.npy")
    found = cli("analyze", 1, "--target", "pair.toml", "--json").json
    assert sector_fidelity(found) == pytest.approx(0.925, abs=0.01)
    assert "only with visible-mle" in cli("analyze", 1, "--estimator", "linear").err


def test_clicks_by_output_take_a_tags_file_and_their_trivial_sums_are_not_drawn(cli):
    write_pair()
    rules = "window_ps = 1000\nbuckets = [{channels = [1, 2], outputs = [0, 1]}, "
    write("rules.toml", rules + "{channels = [3, 4], outputs = [2, 3]}]")
    plain, on_channels = imported(cli), imported(cli, "--tags", "rules.toml")
    assert sector_fidelity(on_channels) == pytest.approx(sector_fidelity(plain), abs=1e-6)
    assert set(labctl.figures()) == {"certificate"}
