"""A scan in the terminal, in a report and on the live page."""

import pytest

import labctl
from drivers import Actuator
from labctl.api.shared import open_store
from labctl.display.figures.canvas import draw, encode
from labctl.display.pages.control_room.room import Room
from labctl.display.pages.reports.scan_view import view_class
from labctl.display.pages.serving.estimating import fresh_estimate
from labctl.display.text.scan import measured
from labctl.progress import no_progress
from labctl.status.account import Account
from labctl.store.follower import RunFollower
from tests.support.builders import write
from tests.support.emulated import after_storing
from tests.support.scans import dip, dip_file, figures


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (0.89104, 0.00702, "0.8910 +- 0.0070"),
        (1469.4, 12.2, "1469 +- 12"),
        (500042.3, 150.4, "500040 +- 150"),
        (-1e-6, 0.01, "0.000 +- 0.010"),
        (3.5e-13, 1e-14, "(3.50 +- 0.10)e-13"),
        (3.14159265, 0, "3.14159"),
    ],
)
def test_a_number_is_rounded_to_its_error(value, std, text):
    assert measured(value, std) == text


def test_the_terminal_and_the_report_have_the_fit_and_every_point(cli):
    said = cli("run", write("e.toml", dip_file()), "--seed", 1).out
    centre = measured(*figures(labctl.load_result())["centre"])
    assert f"{centre} ps" in said and f"{centre} ps" in cli("show", 1).out
    page = labctl.report().read_text(encoding="utf-8")
    assert "The fitted dip explains the points." in page and centre.replace("+-", "±") in page
    assert page.count("<td>10,000</td>") == 17
    assert {"scan", "curves", "rates"} <= labctl.figures().keys()
    assert "outcomes" not in labctl.figures()


def test_a_scans_figure_tells_its_fit_from_its_points_and_marks_a_bad_point():
    def badly_fitted(result):
        return result.model_copy(update={"fit": result.fit.model_copy(update={"good": False})})

    result = labctl.run(dip(range(-4, 5)), seed=1)
    result.scan.points[2] = badly_fitted(result.scan.points[2])
    with open_store(None) as store:
        run = store.load(1)
    view = view_class(run)(run, badly_fitted(result))
    assert view.judged.trust[:2] == ("bad", "The model does not explain the counts of some points.")
    figure = draw(view.result_panels()["scan"].drawing, "")
    assert "Do not quote this result: BAD FIT" in [text.get_text() for text in figure.texts]
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert lines["point with a BAD FIT"].get_xdata() == pytest.approx([-2], abs=0.05)
    assert lines["fitted gaussian dip"].get_marker() == "None"


def test_a_users_name_and_unit_stay_text():
    name = r"<b>$\x$"
    stage = Actuator.from_function(lambda _: None, limits=(0, 9), unit="$^{$<i>")
    labctl.run(dip([1, 2, 3], name), actuators={name: stage})
    page = labctl.report().read_text(encoding="utf-8")
    assert "<b>$" not in page and "$<i>" not in page and "&lt;b&gt;$" in page
    assert encode(labctl.figures()["scan"], "png")


def test_a_follower_keeps_the_points_apart_as_it_adds_up_the_passes(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_storing(patch, 9 * 3 + 4, interrupt)
        labctl.run(dip(range(-4, 5), passes=16), seed=1)
    with open_store(None) as store:
        follower = RunFollower(store, store.summary(1))
        follower.update(store, store.summary(1))
    run = follower.run()
    live, whole = fresh_estimate(run, 100, no_progress), labctl.analyze()
    assert len(run.measurements) == 18 and live.events == follower.events
    assert live.scan.curves[0].y == pytest.approx(whole.scan.curves[0].y)
    room = Room(
        Account("b", "idle", None, None, is_real=False),
        run=view_class(run)(run, live, follower.trace),
    )
    assert room.figure()[0].startswith("/runs/1/scan.svg")
    assert room.run.judged.name == "visibility of the dip"
