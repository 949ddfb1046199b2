import gc
import json
import os
import shutil
import signal
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

# The matrices are small and the tests run in parallel, so BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers and their children keep freed memory. glibc would hand each large array back to the
# system, which then has to clear the pages for the next one.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 * 2**20))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(256 * 2**20))

import psutil
import pytest
from hypothesis import HealthCheck, settings

from calibration.chip import heater_chip
from labctl.cli import main
from labctl.files.locks import spare_folder
from labctl.schedules.certify import schedule as certifying
from labctl.store.sqlite import migration
from tests.support import library_caches, shared
from tests.support.control_room import launch_chromium, new_page

MEMORY_FOLDER = "/dev/shm"

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def _shared_folder(request, tmp_path_factory):
    """The workers' base folders lie side by side in that of their session.

    LABCTL_TEST_SHARED names a folder for several sessions on the same code, as in .ci/run.
    """
    base = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    own = (base.parent if is_worker else base) / "shared"
    shared.session_folder = Path(os.environ.get("LABCTL_TEST_SHARED", own))
    shared.session_folder.mkdir(exist_ok=True)


@pytest.fixture(scope="session", autouse=True)
def _each_search_made_once(_shared_folder):
    """Many tests ask for a chip's powers for the same experiment, or certify the same target."""
    with pytest.MonkeyPatch.context() as patched:
        for module, name in ((heater_chip, "compile_buckets"), (certifying, "_settings_for")):
            patched.setattr(module, name, shared.remembered(getattr(module, name)))
        yield


@pytest.fixture(scope="session", autouse=True)
def _library_caches():
    with pytest.MonkeyPatch.context() as patched:
        library_caches.share_compiled_sql(patched)
        library_caches.share_text_sizes(patched)
        yield


@pytest.fixture(autouse=True)
def _new_databases_from_a_copy_of_the_schema(request, monkeypatch):
    """The tests of the store and of the manual run the migrations for each new database."""
    if request.path.parent.name not in ("store", "docs"):
        monkeypatch.setattr(migration, "upgrade", shared.upgrade_or_copy_the_schema)


@pytest.fixture(scope="session", autouse=True)
def _own_temporary_files(_shared_folder):
    """Workers must not share the spare locks. Chromium needs a shorter path than pytest's."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patched,
    ):
        patched.setenv("TMPDIR", folder)
        patched.setattr(tempfile, "tempdir", folder)
        yield


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch, _own_temporary_files):
    shutil.rmtree(spare_folder(), ignore_errors=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LABCTL_DB", raising=False)
    monkeypatch.setenv("LABCTL_STATE_DIR", str(tmp_path / "state"))


@pytest.fixture
def browser():
    # The tests that run on Windows need no browser, and do not have this package.
    from playwright.sync_api import Error, sync_playwright

    with sync_playwright() as playwright:
        try:
            launched = launch_chromium(playwright)
        except Error:
            if os.environ.get("LABCTL_REQUIRE_BROWSER"):
                raise
            pytest.skip("there is no Chromium; `playwright install chromium` fetches one")
        yield launched
        launched.close()


@pytest.fixture
def page(browser):
    return new_page(browser)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


def pytest_configure():
    # Each stored row is flushed to the disk, which costs nothing on a file system in memory.
    is_usable = sys.platform == "linux" and os.access(MEMORY_FOLDER, os.W_OK)
    if is_usable and shutil.disk_usage(MEMORY_FOLDER).free > 4 * 2**30:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY_FOLDER)
    # A shell's background job inherits an ignored SIGINT, and would pass that to its children.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Two for each core, since many tests wait for emulators that run in real time."""
    if not hasattr(psutil.Process, "cpu_affinity"):
        return None
    cores = len(psutil.Process().cpu_affinity())
    return min(2 * cores, cores + 4)


def pytest_collection_modifyitems(items):
    """Tests that take long or wait in real time go first, so that no core idles at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("docs", "api", "safety", "status"))


def pytest_collection_finish():
    """What has been imported lives to the end, so the garbage collector need not search it."""
    gc.freeze()
    gc.set_threshold(10_000)
