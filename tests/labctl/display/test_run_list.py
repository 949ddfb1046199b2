"""What the list of runs finds, and what it says of each run."""

import re
from urllib.parse import urlencode

import pytest

import labctl
from labctl.store.runs import RunStore
from tests.support.builders import AWKWARD, RELEASED, experiment, sql, unpack
from tests.support.control_room import ask
from tests.support.emulated import after_storing
from tests.support.lab_book import lab_book
from tests.support.served import estimate_in_this_process, serving, text_at

SMALL = experiment(2, 1, schedule="compact", shots=200, passes=4)
OUT_OF_DATE = "analysis out of date"


@pytest.fixture
def url(monkeypatch):
    estimate_in_this_process(monkeypatch)
    with serving() as address:
        yield address


def found(url, q="", where=()):
    text = text_at(url, f"/runs?{urlencode({'q': q, 'where': where}, doseq=True)}")
    return [
        int(number) for number in re.findall(r"Run (\d+) (?:simulated|imported|measured)", text)
    ]


def test_words_and_conditions_choose_runs_and_stay_text(url):
    runs = lab_book()
    labctl.set_metadata(3, {"yield": "100%", "Größe": 4.2, "odd": AWKWARD})
    labctl.add_note(4, f"{'Nothing much. ' * 50}Then input_2 broke. {AWKWARD}")
    labctl.add_note(4, "A second note.")
    labctl.add_note(4, "A third note.")
    assert found(url, "%") == found(url, "GRÖSSE") == found(url, where=["Größe<5"]) == [3]
    assert found(url, "_") == [4]
    assert found(url, "inp_t") == found(url, "' OR 1=1 --") == found(url, "\0") == []
    assert found(url, AWKWARD) == [4, 3, 1]
    assert found(url, "12") == [12] and found(url, "certify") == [runs["certify"]]
    assert found(url, "7 qd") == found(url, '"qd 7"') == [2, 1] and found(url, '"7 qd"') == []
    assert found(url, "script", ["sample=QD 7", "run>1"]) == [1]
    assert "Then input_2 broke" in text_at(url, "/runs?q=broke")
    for path in ("/runs?", "/runs/4?", "/compare?first=3&second=1&", "/compare?second=1&"):
        query = urlencode(dict.fromkeys(("q", "where", "page", "tick"), AWKWARD))
        assert "<script>alert" not in ask(url, path + query, "GET")[1]
    for name in ("/runs?q", "/runs/4?analysis", "/compare?second=1&first"):
        page = ask(url, name + urlencode({"": AWKWARD}), "GET")[1]
        assert "&lt;script&gt;alert" in page and "<script>alert" not in page


def test_a_mistake_is_said_in_place(url):
    assert "no run yet" in text_at(url, "/runs?page=3")
    lab_book()
    assert "needs a number without a unit" in text_at(url, "/runs?where=run<5K", 400)
    assert "did you mean sample?" in text_at(url, "/runs?where=sampel")
    assert "Left out, since sample cannot be compared" in text_at(url, "/runs?where=sample<5")
    assert "belongs in the field" in text_at(url, "/runs?q=run<100")
    for page in ("0", "-1", "two", "9" * 5000, "99"):
        assert "Run 12 imported" in text_at(url, f"/runs?page={page}")
    assert "has no analysis 3. Its newest is 1." in text_at(url, "/runs/1?analysis=3", 404)
    assert "names no analysis" in text_at(url, "/runs/1?analysis=x", 404)
    assert "no run 99" in text_at(url, "/compare?first=1&second=99", 404)
    assert "RUN:ANALYSIS" in text_at(url, "/compare?first=1&second=2:x", 404)


def test_the_list_says_what_each_figure_is_of_without_reading_any_counts(url, monkeypatch):
    runs = lab_book()
    labctl.analyze([1, 2], samples=50)
    labctl.analyze(2, passes="0-1", samples=50)
    sql("labctl.db", "UPDATE analyses SET result = '{}' WHERE run_id = ?", runs["full"])
    monkeypatch.setattr(RunStore, "measurements", None)
    rows = re.split(r"Run \d+ (?:simulated|imported)", text_at(url, "/runs"))[:0:-1]
    assert "analysis 1 of 2" in rows[0] and "analysis 3 of 3, of a part of the run" in rows[1]
    assert "analysis damaged" in rows[runs["full"] - 1]
    assert "input phases unknown fidelity of rho_HW undetermined" in rows[runs["no_phases"] - 1]
    assert "visibility" in rows[runs["dip"] - 1]


def test_an_analysis_is_out_of_date_once_counts_are_added(url, monkeypatch):
    def analyse_and_stop():
        labctl.analyze(1, samples=50)
        assert "still measuring" in text_at(url, "/runs")
        raise KeyboardInterrupt

    after_storing(monkeypatch, 8, analyse_and_stop)
    with pytest.raises(KeyboardInterrupt):
        labctl.run(SMALL, seed=1)
    assert "incomplete run" in text_at(url, "/runs")
    labctl.resume(1)
    assert "analysis 2 of 2" in text_at(url, "/runs")
    assert "This analysis is out of date" in text_at(url, "/runs/1?analysis=1")
    assert "Analysis 1: out of date" in text_at(url, "/compare?first=1:1&second=1")
    assert "This analysis is out of date" not in text_at(url, "/runs/1")

    sql("labctl.db", "DELETE FROM analyses WHERE id = 2")
    assert OUT_OF_DATE in text_at(url, "/runs") and "fidelity" not in text_at(url, "/runs")
    assert "No stored analysis is shown" in text_at(url, "/runs/1")
    # As if the run had ended while it was being analysed.
    sql("labctl.db", "UPDATE analyses SET id = 7, created_at = created_at + 1e6")
    assert OUT_OF_DATE in text_at(url, "/runs")
    # As if a whole run had been lengthened since.
    sql("labctl.db", "UPDATE analyses SET id = 8, result = json_remove(result, '$.warnings')")
    sql("labctl.db", "UPDATE analyses SET created_at = created_at - 1e6")
    assert OUT_OF_DATE in text_at(url, "/runs")


@pytest.mark.parametrize("release", sorted(each.name for each in RELEASED.iterdir()))
def test_a_released_database_lists_opens_and_compares_and_is_left_as_it_is(url, release):
    path = unpack("database.db", "labctl.db", release)
    before, numbers = path.read_bytes(), found(url)
    assert numbers and "fidelity" in text_at(url, "/runs")
    for number in numbers:
        assert f"Run {number}" in text_at(url, f"/runs/{number}")
        assert "Do they agree?" in text_at(url, f"/compare?first=1&second={number}")
    assert "Analysis 1 of" in text_at(url, "/runs/1?analysis=1")
    assert path.read_bytes() == before
    assert numbers[::-1] == [run.run for run in labctl.runs()]
