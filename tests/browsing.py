"""The scorer's page, served on loopback and opened in Chromium."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from threading import Thread

from playwright.sync_api import expect, sync_playwright
from werkzeug.serving import make_server

from braindecode_tta.app.answers.study import Study
from braindecode_tta.app.folder.sources import Sources
from braindecode_tta.app.page.server import make_app

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
KEYS = {"W": "w", "N1": "1", "N2": "2", "N3": "3", "REM": "r", "unscored": "u"}
# Generous, since a wait ends as soon as the page is ready.
expect.set_options(timeout=30_000)


@contextmanager
def chromium():
    flags = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


def app(folder="out", recordings=None, scorer="tester"):
    return make_app(
        Study(Path(folder), print), Sources(Path(folder), recordings, print), scorer, "secret"
    )


@contextmanager
def served(*arguments, **options):
    """Serve a folder from this process, and give the address."""
    server = make_server("127.0.0.1", 0, app(*arguments, **options))
    Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}/?token=secret"
    finally:
        server.shutdown()


@contextmanager
def command(*arguments):
    """Run ``review`` as a user does, and give its process with the address that it prints."""
    line = [sys.executable, "-m", "braindecode_tta", "review", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        try:
            found = (re.search(r"http://\S+", said) for said in process.stdout)
            yield process, next(filter(None, found))[0]
        finally:
            process.kill()


def settled(page):
    while page.evaluate("() => nWaiting || performance.now() < askedAt + SEEN"):
        page.wait_for_timeout(5)


def open_night(page, address, name="a"):
    page.goto(address)
    page.get_by_role("link", name=name, exact=True).click()
    expect(page.locator("#title")).to_contain_text("Epoch")
    settled(page)


def shown(page):
    """Give the number of the epoch on the screen, from 1."""
    return int(page.inner_text("#title").split()[1])


def press(page, key):
    page.keyboard.press(key)
    settled(page)


def click(page, selector, **options):
    page.click(selector, **options)
    settled(page)


def answer(page, stages, n_answers):
    """Answer the epochs that are asked for with these stages, and give those answers."""
    answers = {}
    for _ in range(n_answers):
        epoch = shown(page)
        answers[epoch] = stages[epoch - 1]
        press(page, KEYS[answers[epoch]])
    return answers
