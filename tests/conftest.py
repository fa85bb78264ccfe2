import os
import socket
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
import torch
from hypothesis import settings

from tests import browsing, helpers, reviews

matplotlib.use("agg")
mne.set_log_level("error")
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    """Seed torch, and fail any test that would look up a host other than this one."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        assert host in (None, "localhost", "127.0.0.1", "::1"), f"a test reached for {host}"
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    torch.manual_seed(0)
    yield
    plt.close("all")


@pytest.fixture
def network():
    return helpers.trained()


@pytest.fixture
def X():
    return helpers.night()[0][::4].copy()


@pytest.fixture(scope="session")
def data_folder():
    if "BRAINDECODE_TTA_DATA" not in os.environ:
        pytest.skip("BRAINDECODE_TTA_DATA does not name a folder of real recordings")
    return Path(os.environ["BRAINDECODE_TTA_DATA"])


@pytest.fixture
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def browser():
    if not browsing.CHROMIUM:
        pytest.skip("there is no chromium on the PATH")
    with browsing.chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A tab, which must run into no error and ask nothing of any other machine."""
    context, faults = browser.new_context(viewport={"width": 1280, "height": 720}), []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda r: "//127.0.0.1:" in r.url or faults.append(r.url))
    yield context.new_page()
    context.close()
    assert not faults


@pytest.fixture
def address(page):
    reviews.staged()
    with browsing.served() as address:
        browsing.open_night(page, address)
        yield address
