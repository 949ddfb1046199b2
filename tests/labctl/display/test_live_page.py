import json
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

import labctl
from tests.support.builders import AWKWARD, experiment_file, running, wait_for


@pytest.fixture
def url():
    with running("watch", "--port", 0, "--json") as process:
        yield json.loads(process.stdout.readline())["url"]


@pytest.mark.slow
def test_the_page_follows_a_run_to_its_crash_and_asks_for_nothing_outside(page, url):
    asked, errors = [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    assert url.startswith("http://127.0.0.1:")
    page.goto(url)
    assert "no run yet" in page.inner_text("main")
    endless = experiment_file(top="shots = 500\npasses = 1000")
    with running("run", endless, "--bench", "sim:slow", "--label", AWKWARD):
        first = int(page.inner_text("#completed"))
        page.wait_for_selector(f"#completed:not(:text-is('{first}'))")
        assert int(page.inner_text("#completed")) > first
        assert page.inner_text("#status") == "running"
        assert page.inner_text(".label") == AWKWARD
        wait_for(lambda: page.locator("#result img").evaluate("image => image.naturalWidth"))
        assert page.inner_text("#state") == "Measuring"
        assert page.evaluate("document.documentElement.scrollHeight") <= 768
        assert not page.locator("button").count()
        page.click("#report")
        assert page.inner_text(".label") == AWKWARD
        for figure in ("state", "mesh", "rates", "outcomes"):
            image = page.locator(f"#{figure} img")
            wait_for(lambda image=image: image.evaluate("image => image.naturalWidth"))
        drawn = page.get_attribute("#rates img", "src")
        wait_for(lambda: page.get_attribute("#rates img", "src") != drawn)
        assert "fidelity" in page.inner_text(".verdict")
        assert "time left" in page.inner_text("#head")
    page.wait_for_selector("#status:text-is('crashed')")
    page.click("nav >> text=Runs")
    assert page.inner_text("td.free") == AWKWARD
    assert labctl.load_run()["analyses"] == []
    report = labctl.report().resolve().as_uri()
    page.goto(report)
    assert page.locator("#state img").evaluate("image => image.naturalWidth")
    assert all(each.startswith((url, report, "data:")) for each in asked)
    assert not errors


def test_unknown_runs_and_foreign_host_names_are_refused(url, cli):
    direct = build_opener(ProxyHandler({}))
    for request, status in (
        (Request(url + "runs/7"), 404),
        (Request(url, headers={"Host": "elsewhere.example"}), 400),
    ):
        with pytest.raises(HTTPError) as refused:
            direct.open(request)
        assert refused.value.code == status
    assert "another --port" in cli("watch", "--port", url.split(":")[-1].strip("/")).err
