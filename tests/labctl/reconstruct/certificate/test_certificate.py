import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl import Result
from labctl.experiment import build_schedule, pure_target_of
from labctl.files.settings import load_experiment
from labctl.physics import visible
from labctl.physics.detection import Bucket
from labctl.reconstruct.certificate.bounds import Scored
from tests.support.builders import ROOT, experiment_file, source_bench, write
from tests.support.hidden import (
    BELL,
    PARTIES,
    Light,
    analysed,
    gaussian,
    overlapping,
    wanted,
    with_noise,
)

BELL_PAIR = wanted(4, 2, BELL, PARTIES)


@pytest.fixture(scope="module")
def bell():
    return build_schedule(BELL_PAIR), BELL_PAIR.target()


@given(st.integers(2, 10**6), st.floats(0.01, 1), st.floats(0.5, 4))
def test_the_bound_of_one_proportion_is_wilsons(events, share, sigmas):
    passed = max(round(share * events), 1)
    seen, spread = passed / events, sigmas**2 / (events - 1)
    reach = np.sqrt(spread * seen * (1 - seen) + spread**2 / 4)
    scored = Scored(seen, np.array([[0, 1 / events]]), np.array([[events - passed, passed]]))
    lower = scored.lower_bound(sigmas)
    assert lower == pytest.approx((seen + spread / 2 - reach) / (1 + spread), abs=1e-5)
    assert scored.sigmas_above(lower) == pytest.approx(sigmas, rel=1e-3)


def test_other_errors_add_in_quadrature_and_a_value_below_gives_negative_sigmas():
    scored = Scored(0.5, np.array([[0, 1e-6]]), np.array([[5e5, 5e5]]), other_variance=0.0012**2)
    assert scored.std == pytest.approx(0.0013, rel=1e-3)
    assert scored.sigmas_above(0.5026) == pytest.approx(-2, rel=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (2, 0), (1, 2), (2, 1)]))
def test_no_product_state_passes_a_threshold_whatever_its_hidden_labels(seed, held):
    rng, parties = np.random.default_rng(seed), [[0, 2], [1, 3]]
    experiment = wanted(4, sum(held), {"random": seed}, parties)
    first, second = (Light.random(rng, 4, n, own, 2) for n, own in zip(held, parties, strict=True))
    light, target = first.beside(second), pure_target_of(experiment)
    columns = light.wave_function().T
    state = sum(visible.pure_state(column, 4, sum(held)) for column in columns)
    figures = target.rows @ state
    assert figures[0] == pytest.approx(light.fidelity(experiment.target()), abs=1e-12)
    assert figures[0] <= target.mode_thresholds[0]
    if target.main_sector.photons == held and target.sector_thresholds:
        own = light.sector_fidelity(experiment.target(), parties, held)
        assert figures[1:] == pytest.approx([own, 1], abs=1e-12)
        assert own <= target.sector_thresholds[0]


@pytest.mark.parametrize(
    ("name", "schmidt_number", "sector", "weight", "within"),
    [
        ("bell-pair", 4, (1, 1), 1 / 2, 2),
        ("noon", 2, (0, 2), 1 / 2, 1),
        ("split-photons", 8, (1, 2), 3 / 8, 3),
    ],
)
def test_the_examples_have_their_known_schmidt_numbers(
    name, schmidt_number, sector, weight, within
):
    target = pure_target_of(load_experiment(ROOT / f"examples/{name}.toml"))
    assert target.mode_thresholds == pytest.approx(np.arange(1, schmidt_number) / schmidt_number)
    assert target.sector_thresholds == pytest.approx(np.arange(1, within) / within)
    assert (target.main_sector.photons, target.main_sector.weight) == (
        sector,
        pytest.approx(weight),
    )


def test_one_photon_on_a_splitter_has_mode_entanglement_but_none_to_use():
    state = {"amplitudes": {"1,0": 1, "0,1": 1}}
    experiment = labctl.Experiment(modes=2, photons=1, shots=500, parties=[[0], [1]], state=state)
    result = labctl.run(experiment, seed=0)
    assert result.schmidt_number == 2 and result.entanglement.sector is None
    assert any("no entanglement that the parties can use" in note for note in result.notes)


def test_a_bell_pair_of_two_colours_is_entangled_in_its_sector_alone(bell):
    schedule, target = bell
    terms = [Light.fed(np.eye(4)[:, pair], overlapping(2, 0)) for pair in ([0, 2], [1, 3])]
    light = Light(np.ones(2), np.concatenate([term.photons for term in terms]))
    result = analysed(schedule, light.chances(schedule), target, parties=PARTIES)
    found = result.entanglement
    assert (result.state_fidelity, found.sector.fidelity) == pytest.approx((0.5, 1), abs=1e-8)
    assert (found.modes.entangled, found.sector.entangled, found.entangled) == (False, True, True)


@pytest.mark.parametrize("events", [500, 50_000])
def test_the_lower_bound_holds_with_unequal_buckets(bell, events):
    (schedule, target), rng = bell, np.random.default_rng(events)
    chances, buckets = with_noise(BELL_PAIR, schedule, 0.9), (Bucket(efficiency=0.7), Bucket())
    runs = [analysed(schedule, chances, target, events, rng, buckets=buckets) for _ in range(80)]
    values = np.array([run.state_fidelity for run in runs])
    assert np.mean([run.state_fidelity_lower <= 0.9 for run in runs]) > 0.88
    assert values.mean() == pytest.approx(0.9, abs=0.4 * values.std())
    assert np.mean([run.state_fidelity_std for run in runs]) == pytest.approx(
        values.std(), rel=0.35
    )


def test_500_events_show_a_bell_pair_and_seldom_a_product_on_the_boundary(bell):
    (schedule, target), rng, called = bell, np.random.default_rng(0), 0
    result = analysed(schedule, with_noise(BELL_PAIR, schedule, 0.9), target, 500, rng, PARTIES)
    assert min(result.entanglement.modes.sigma, result.entanglement.sector.sigma) > 5
    for _ in range(20):
        first = gaussian(rng, 2)
        columns = np.array([[*first, 0, 0], [0, 0, *first.conj()]]).T
        light = Light.fed(columns, overlapping(2, 1))
        assert light.fidelity(target) == pytest.approx(0.5)
        called += (
            analysed(schedule, light.chances(schedule), target, 500, rng, PARTIES).schmidt_number
            > 1
        )
    assert called <= 4


def test_distinguishable_photons_keep_the_fidelity_of_rho_hw_but_not_that_of_the_state(cli):
    file = experiment_file(top='shots = 200000\nschedule = "full"', state="fock = [1, 1, 0]")
    result = cli("run", file, "--bench", source_bench(visibility=0), "--seed", 1, "--json").json
    assert result["state_fidelity"] == pytest.approx(0.5, abs=4 * result["state_fidelity_std"])
    standard = cli("run", experiment_file(), "--seed", 1, "--json").json
    assert "state_fidelity" not in standard and standard["fidelity"] > 0.98


def test_a_fidelity_that_no_state_has_is_a_bad_fit():
    experiment = wanted(2, 1, {"amplitudes": {"1,0": 1, "0,1": 1}}, schedule="compact")
    schedule = build_schedule(experiment)
    chances = Light.identical(experiment.target()).chances(schedule)
    result = analysed(schedule, chances, experiment.target())
    assert result.fit.good and result.state_fidelity == pytest.approx(1)
    tilted = wanted(2, 1, {"amplitudes": {"1,0": 0.924, "0,1": 0.383}}).target()
    other = Light.identical(wanted(2, 1, {"fock": [1, 0]}).target()).chances(schedule)
    result = analysed(schedule, chances + other - 0.5, tilted)
    assert result.state_fidelity == 1 and not result.fit.good


def test_the_plan_says_what_a_run_then_shows(cli):
    head = 'modes = 4\nphotons = 2\nschedule = "certify"\nparties = [[0, 1], [2, 3]]\n'
    bell = 'amplitudes = { "1,0,1,0" = 1, "0,1,0,1" = 1 }'
    file = write("e.toml", f"{head}shots = 2000\n[state]\n{bell}\nwhite = 0.5\n[target]\n{bell}")
    plan = cli("plan", file, "--rate", 100, "--precision", 0.01, "--json").json
    assert plan["assumed_fidelity"] == pytest.approx(0.55)
    precise, modes, _ = plan["to_certify"]
    assert modes["duration_s"] == pytest.approx(modes["total_shots"] / 100, rel=0.01)
    assert precise["total_shots"] == pytest.approx(plan["options"][0]["total_shots"], rel=0.1)
    result = labctl.run(file, seed=1)
    assert result.state_fidelity_std == pytest.approx(plan["precision"], rel=0.05)
    expected = 5 * np.sqrt(result.events / modes["total_shots"])
    assert result.entanglement.modes.sigma == pytest.approx(expected, abs=4)
    assert "out of reach" in cli("plan", file, "--fidelity", 0.4).out


def test_the_result_is_stored_shown_compared_and_drawn(cli):
    noon = ROOT / "examples/noon.toml"
    shown = cli("run", noon, "--bench", ROOT / "examples/imperfect-source.toml", "--seed", 1).out
    assert "Schmidt number at least 2" in shown and "exactly 2 photons" in shown
    found = Result.model_validate(cli("analyze", 1, "--efficiency-std", 0.02, "--json").json)
    parts = found.state_fidelity_budget
    assert parts["efficiencies"] > 0 and set(parts) == set(found.error_budget)
    assert np.linalg.norm(list(parts.values())) == pytest.approx(found.state_fidelity_std)
    assert labctl.compare("1:1", "1:2").largest_difference == 0
    axes = labctl.figures(1)["certificate"].axes[0]
    assert "Schmidt number ≥ 2" in [text.get_text() for text in axes.texts]
    assert cli("report", 1, "--out", "run.html").status == 0
