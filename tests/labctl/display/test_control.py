import os
import re
import signal
import socket
import time
from pathlib import Path
from urllib.parse import quote, urlsplit

import psutil
import pytest

import labctl
from labctl.display.text.words import local_and_utc
from labctl.display.verdict.judging import verdict_of
from labctl.status.holders import live_holders
from tests.support.builders import experiment_file, posix_only, wait_for, write
from tests.support.control_room import (
    ask,
    from_unknown_chip_to_results,
    press,
    queue_first_experiment,
    watching,
)
from tests.support.emulated import assert_within_limits_and_safe, emulated, source_of
from tests.support.stopping import wait_for_pulse

ENDLESS = 'shots = 200\nschedule = "compact"\npasses = 1000'


@pytest.mark.slow
def test_two_runs_are_queued_paused_continued_and_stopped_from_the_page(page):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    experiment_file("first & best.toml", top='shots = 200\nschedule = "compact"')
    experiment_file("second.toml", top=ENDLESS)

    def stored():
        return sum(run.completed for run in labctl.runs())

    with (
        emulated(real_time=True) as bench,
        watching("--control", "--bench", "bench.toml") as (_, url, token),
    ):
        heaters = source_of(bench)
        page.goto(url)
        page.wait_for_selector("#answer.refused >> text=Open the address with the token")
        assert page.locator("button:enabled").count() == 0

        page.goto(f"{url}#token={token}")
        assert page.locator("#file option").all_inner_texts() == [
            "first & best.toml",
            "second.toml",
        ]
        for name in ("first & best.toml", "second.toml"):
            page.select_option("#file", name)
            press(page, "Add to queue")
            page.wait_for_selector(f"#queue >> text={name}")
        assert token not in page.url + page.content()
        press(page, "Start queue")
        page.wait_for_selector("#run >> text=Run 2")
        page.wait_for_selector("#queue >> text=fidelity of rho_HW")
        wait_for(lambda: stored() > 13)

        press(page, "Pause")
        page.wait_for_selector("#state:text-is('Paused')")
        wait_for(lambda: page.inner_text("#power").startswith("0 mW"))
        before = stored()
        wait_for_pulse("beats", 5)
        assert stored() == before and not heaters.measured().any()
        press(page, "Continue")
        wait_for(lambda: stored() > before + 1)
        wait_for(lambda: not page.inner_text("#power").startswith("0 mW"))

        press(page, "Stop")
        page.wait_for_selector("#state:text-is('Idle')")
        page.wait_for_selector("#heaters >> text=At zero, as confirmed")
        assert_within_limits_and_safe(bench)
        assert [run.status for run in labctl.runs()] == ["completed", "interrupted"]
        for part in ("bench", "heaters", "rates", "run", "queue", "warnings", "controls"):
            box = page.locator(f"#{part}").bounding_box()
            assert box["y"] + box["height"] <= 768 and box["x"] + box["width"] <= 1366
    assert not errors


def test_only_a_post_from_the_page_with_the_token_does_anything():
    Path("allowed").mkdir()
    outside = experiment_file("outside.toml", top=ENDLESS)
    experiment_file("allowed/e.toml", top=ENDLESS)
    if os.name == "posix":
        Path("allowed/link.toml").symlink_to(outside.resolve())
    labctl.queue([outside], "sim:slow", start=False)
    options = ("--control", "--bench", "sim:slow", "--experiments", "allowed")
    with watching(*options) as (server, url, token):
        own, port = {"Origin": url.rstrip("/"), "X_Labctl_Token": token}, urlsplit(url).port
        foreign = f"elsewhere.example:{port}"
        refused = [
            (403, "POST", {"Origin": own["Origin"]}),
            (403, "POST", own | {"X_Labctl_Token": token[:-1] + "é"}),
            (403, "POST", {"X_Labctl_Token": token}),
            (403, "POST", own | {"Origin": "null"}),
            (403, "POST", own | {"Origin": f"http://{foreign}"}),
            (403, "POST", own | {"Origin": f"http://127.0.0.1:{port + 1}"}),
            (400, "POST", own | {"Origin": f"http://{foreign}", "Host": foreign}),
            (405, "GET", own),
        ]

        def try_all(*paths):
            for status, method, headers in refused:
                for path in paths:
                    assert ask(url, f"/control/{path}", method, **headers)[0] == status

        try_all("add?value=e.toml", "remove?value=1", "start", "align?value=straight")
        try_all("calibrate?value=photons", "starter")
        for path in ("calibrate?value=sun", "calibrate", "starter"):
            assert ask(url, f"/control/{path}", **own)[0] == 400
        for name in ("../outside.toml", str(outside.resolve()), "link.toml", ""):
            assert ask(url, f"/control/add?value={quote(name)}", **own)[0] == 400
        assert [entry.status for entry in labctl.queued()] == ["waiting"] and not live_holders()

        assert ask(url, "/control/start", **own)[0] == 200
        try_all("pause", "stop", "safe")
        assert "stop that first" in ask(url, "/control/align?value=hom", **own)[1]
        (holder,) = live_holders()
        assert not (holder.is_asked("pause") or holder.is_asked("stop"))

        server.kill()
        server.wait()
        before = wait_for(labctl.runs)[0].completed
        wait_for(lambda: labctl.runs()[0].completed > before + 3)
        assert labctl.stop().state == "stopped"


def test_control_is_off_by_default_and_only_for_loopback(cli):
    with watching() as (_, url, token):
        assert token is None
        assert ask(url, "/control/stop", Origin=url.rstrip("/"))[0] == 404
        assert "Nothing is being aligned" in ask(url, "/align", "GET")[1]
    assert not Path("labctl.db").exists()
    assert "needs --bench" in cli("watch", "--control").err
    assert "for --control" in cli("watch", "--bench", "sim:lab").err
    outcome = cli("watch", "--control", "--bench", "sim:lab", "--host", "lab-pc.invalid")
    assert outcome.status == 2 and "only on loopback" in outcome.err


@pytest.mark.slow
def test_the_page_aligns_warns_of_heaters_left_on_and_makes_them_safe():
    with emulated(real_time=True) as bench:
        bench.tables["acquisition"]["guardian"] = False
        bench.write(Path("bench.toml"))
        with watching("--control", "--bench", "bench.toml") as (_, url, token):
            own = {"Origin": url.rstrip("/"), "X_Labctl_Token": token}
            for preset, said in (("straight", "straight through"), ("hom", "Hong-Ou-Mandel")):
                assert ask(url, f"/control/align?value={preset}", **own)[0] == 200
                wait_for(lambda said=said: said in ask(url, "/align", "GET")[1])
            psutil.Process(live_holders()[0].process).kill()
            wait_for(lambda: "Heaters may be on" in ask(url, "/", "GET")[1])
            assert source_of(bench).measured().any()
            assert "is safe" in ask(url, "/control/safe", **own)[1]
            assert_within_limits_and_safe(bench)
            assert "At zero, as confirmed" in ask(url, "/", "GET")[1]

            write("bench.toml", "[chip]")
            status, said = ask(url, "/control/align?value=off", **own)
            assert status == 503 and "this key is required" in said


@posix_only
def test_local_time_stands_beside_utc(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setenv("TZ", "EET-2")
        time.tzset()
        found = [local_and_utc(f"2027-01-31T{hour}:30:00+00:00") for hour in ("08", "23")]
    time.tzset()
    assert found == ["2027-01-31 10:30 (08:30 UTC)", "2027-02-01 01:30 (2027-01-31 23:30 UTC)"]


@pytest.mark.slow
def test_a_new_folder_queues_and_finishes_its_first_experiment(page):
    queue_first_experiment(page)
    assert page.locator("#queue .tag.done").count() == 1


@pytest.mark.slow
def test_a_new_user_goes_from_an_unknown_chip_to_a_run_and_a_scan_on_the_page_alone(page):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))

    def fits_the_screen(_state):
        assert page.evaluate("document.documentElement.scrollHeight") <= 768
        page.set_viewport_size({"width": 390, "height": 768})
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        page.set_viewport_size({"width": 1366, "height": 768})

    with watching("--control", "--bench", "sim:lab") as (_, url, token):
        said = from_unknown_chip_to_results(page, url, token, fits_the_screen)
    assert re.search(r"\d (s|min)", said["time left"])
    assert said["calibration"].startswith("adopted: passed")
    for name, run in (("run", 1), ("scan", 2)):
        verdict = verdict_of(labctl.load_result(run))
        assert said[name] == f"{verdict.name} {verdict.figure}".replace("+-", "±")
    assert "fidelity" in said["run"] and "visibility" in said["scan"] and not errors


@pytest.mark.slow
def test_the_page_adds_its_own_age_to_that_of_the_holders_record(page):
    is_grey = """([pageMs, recordS]) => {
      shownAt = Date.now() - pageMs;
      document.getElementById("bench").dataset.ageS = recordS;
      showAge();
      return document.body.classList.contains("offline");
    }"""
    with labctl.connect("sim:ideal"), watching() as (_, url, _):
        page.goto(url)
        page.wait_for_function("() => document.getElementById('bench').dataset.ageS > 0")
        assert not page.evaluate(is_grey, [1300, 0.4])
        assert not page.evaluate(is_grey, [300, 1.4])
        assert page.evaluate(is_grey, [1300, 1.4])
        assert page.evaluate(is_grey, [2100, 0])


@posix_only
@pytest.mark.slow
def test_the_page_keeps_the_users_place_and_knows_when_its_buttons_are_dead(page):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for name in ("b.toml", "c.toml"):
        experiment_file(name, top=ENDLESS)
    labctl.queue(["b.toml"] * 20, "sim:slow", start=False)
    control = ("--control", "--bench", "sim:slow")
    with watching(port=port) as (_, url, _):
        page.goto(url)
    page.wait_for_selector("body.offline")

    with watching(*control, port=port) as (server, url, token):
        page.wait_for_selector("#answer >> text=The buttons are off")
        page.evaluate("token => location.hash = `token=${token}`", token)
        page.wait_for_selector("#answer:empty", state="attached")
        page.select_option("#file", "c.toml")
        page.evaluate("document.getElementById('queue').scrollTop = 60")
        experiment_file("a.toml", top=ENDLESS)
        page.wait_for_selector("#file option[value='a.toml']", state="attached")
        page.dblclick("button:text-is('Add to queue')", delay=0)
        page.wait_for_selector("#answer >> text=c.toml is checked and queued as entry 21")
        page.wait_for_selector("#entry-21", state="attached")
        page.dispatch_event("button:text-is('Add to queue'):enabled", "click", {"detail": 2})
        assert page.evaluate("document.getElementById('queue').scrollTop") == 60
        assert page.evaluate("pending.size") == 0 and len(labctl.queued()) == 21
        labctl.unqueue([21])
        page.wait_for_selector("#answer:empty", state="attached")

        press(page, "Make safe")
        page.wait_for_selector("#answer >> text=simulated, and safe")
        with labctl.connect("sim:slow"):
            page.wait_for_selector("#answer:empty", state="attached")

        page.wait_for_selector("button:text-is('Start queue'):enabled")
        server.send_signal(signal.SIGSTOP)
        press(page, "Start queue")
        page.wait_for_selector("body.offline #offline", timeout=10_000)
        labctl.make_safe("sim:slow")
        server.send_signal(signal.SIGCONT)
        page.wait_for_selector("body:not(.offline) #answer:not(:has-text('…'))")
        assert "It did not start" in page.inner_text("#answer")
        assert labctl.runs() == []
        press(page, "Start queue")
        page.wait_for_selector("#answer >> text=The queue has started")

    with watching(*control, port=port):
        page.wait_for_selector("#answer >> text=The buttons are off")
        assert page.locator("button:enabled").count() == 0
