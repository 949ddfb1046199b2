import os
import shutil

import pytest
from playwright.sync_api import Error, sync_playwright

LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=[LOOPBACK_ONLY]
            )
        except Error:
            if os.environ.get("LABCTL_REQUIRE_BROWSER"):
                raise
            pytest.skip("there is no Chromium; `playwright install chromium` fetches one")
        opened = browser.new_page(viewport={"width": 1366, "height": 768})
        opened.set_default_timeout(120_000)
        yield opened
        browser.close()
