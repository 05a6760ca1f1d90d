import os
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import sync_playwright

from tests.support import shared


@pytest.fixture(scope="session")
def voxtract():
    """Runs the command in a process of its own, and gives its peak memory in MB."""

    def run(*arguments):
        process = subprocess.Popen([sys.executable, "-m", "bidsapp", *map(str, arguments)])
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        assert process.returncode == 0
        return usage.ru_maxrss / 1024

    return run


@pytest.fixture(scope="session")
def real(voxtract, tmp_path_factory):
    """The output folder of the real scans after both levels, and the participants' peak memory."""
    scans, out = shared("scans"), tmp_path_factory.mktemp("real")
    peak_mb = voxtract(scans, out, "participant")
    voxtract(scans, out, "group", "--model", "group", "--test", "group", "--reference", "a")
    return out, peak_mb


@pytest.fixture(scope="session")
def planted(voxtract, tmp_path_factory):
    """The output folder of a study that is simulated from a real head, with an effect in it."""
    folder = tmp_path_factory.mktemp("planted")
    bids, out, head = folder / "bids", folder / "out", shared("scans/sub-02/dwi/sub-02_dwi.nii.gz")
    effect = ["--effect-at", -40, -30, -6, "--effect-radius", 10, "--effect-size", 45]
    voxtract("simulate", bids, "--from", head, "--controls", 6, "--patients", 6, *effect)
    voxtract(bids, out, "participant", "--trackers", "fact")
    voxtract(bids, out, "group", "--permutations", 500, "--template", "standard")
    return out


@pytest.fixture
def open_page():
    """Opens a file in Chromium, offline. The test fails on any console message or request."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs Chromium on the PATH")
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)

        def opened(path, width=1200):
            page = browser.new_page(offline=True, viewport={"width": width, "height": 900})
            page.on("console", lambda message: problems.append(message.text))
            page.on("pageerror", problems.append)
            page.on("request", lambda r: r.url == path.as_uri() or problems.append(r.url))
            page.goto(path.as_uri())
            return page

        yield opened
        browser.close()
    assert problems == []
