"""The scorer's page in a real browser. The reviewer is simulated."""

import errno
import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect
from sklearn.metrics import cohen_kappa_score

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import make_sleep_recordings
from tests import browsing, nights, reviews
from tests.browsing import answer, click, open_night, press, served, shown
from tests.reviews import answered, summary, table, truth

pytestmark = pytest.mark.usefixtures("_in_a_folder")


def test_a_review_from_the_first_key_to_the_export(page, address):
    assert page.evaluate("shown.lanes.map((lane) => lane.name)") == [
        "EOG E1-M2",
        "C3-M2",
        "EMG Chin",
    ]
    assert page.evaluate("document.documentElement.scrollHeight") == 720
    answers = answer(page, truth(), 8)
    answers[shown(page)] = "unscored"
    page.get_by_role("button", name="Cannot score").click()
    expect(page.locator("#progress")).to_contain_text("9 answered")
    assert answered() == answers
    assert set(table("answers").scorer) == {"tester"}
    browsing.settled(page)
    click(page, "#finish")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert download.value.suggested_filename == "a_hypnogram.csv"
    assert pd.read_csv(download.value.path()).stage.tolist() == table("reviewed").stage.tolist()
    page.click("#next-night")
    expect(page.locator("#nights")).to_contain_text("finished 9 answers")


def test_undo_goes_back_to_the_epoch_and_to_the_stages_as_they_were(page, address):
    first = answer(page, truth(), 3)
    before, epoch = table("reviewed"), shown(page)
    press(page, "3")
    press(page, "z")
    assert (shown(page), answered()) == (epoch, first)
    assert table("reviewed").equals(before)
    assert table("answers").action.tolist() == ["answer"] * 4 + ["undo"]


def test_looking_around_and_setting_the_lights(page, address):
    asked, width = shown(page), page.locator("#overview").bounding_box()["width"]
    click(page, "#overview", position={"x": 96 + (width - 110) * 10.5 / 120, "y": 100})
    assert page.inner_text("#title") == "Epoch 11 · 23:15:00"
    click(page, "#off")
    press(page, "ArrowLeft")
    click(page, "#on")
    expect(page.locator("#alert")).to_contain_text("Lights off must come before lights on")
    press(page, "ArrowDown")
    assert shown(page) == asked
    assert reviews.review("--apply") == 0
    assert (summary().lights_off, summary().time_in_bed) == (300, 55)


def test_an_audit_is_blind_outlasts_a_reload_and_ends_with_the_agreement(page, address):
    replies, before = [], table("stages").stage
    page.on("response", lambda r: r.request.method == "POST" and replies.append(r))
    click(page, "#audit")
    answers = answer(page, truth(), 15)
    assert not {"classes", "statistics", "changed"} & {key for r in replies for key in r.json()}
    open_night(page, address)
    expect(page.locator("#progress")).to_have_text("Accuracy check: epoch 16 of 40")
    press(page, "ArrowRight" if shown(page) == 1 else "ArrowLeft")
    press(page, "1")
    assert not any(word in page.inner_text("body") for word in ("tager", "Total sleep", "sound"))
    press(page, "ArrowDown")
    answers |= answer(page, truth(), 25)
    assert answered() == answers
    share = sum(before[epoch - 1] == stage for epoch, stage in answers.items()) / 40
    said = page.inner_text("#agreement-words")
    assert said.startswith(f"{int(100 * share + 0.5)}% of the stages agree (95% interval")
    assert f"{round(40 * share)} of 40 agreed among the random epochs." in said


def test_fast_typing_lands_on_no_epoch_that_was_not_seen(page, address):
    epoch = shown(page)
    page.evaluate(
        "() => { for (const key of '123') dispatchEvent(new KeyboardEvent('keydown', {key})) }"
    )
    browsing.settled(page)
    assert answered() == {epoch: "N1"}
    press(page, "2")
    expect(page.locator("#dropped li")).to_have_count(2)
    page.click("#dismiss")
    assert not page.is_visible("#too-soon")


def test_two_tabs_do_not_overwrite_each_other(page, address):
    epoch = shown(page)
    with served(scorer="other") as second:
        open_night(other := page.context.new_page(), second)
        press(other, "1")
    press(page, "2")
    expect(page.locator("#alert")).to_contain_text("answered elsewhere, by other")
    assert answered() == {epoch: "N1"}
    press(page, "2")
    assert table("answers").stage.tolist() == ["N1", "N2"]


def test_a_full_disk_is_shown_and_the_epoch_stays(page, address, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    answers, epoch = answer(page, truth(), 1), shown(page)
    monkeypatch.setattr(os, "fsync", full)
    press(page, "2")
    expect(page.locator("#alert")).to_contain_text("Not saved")
    assert (shown(page), table("answers").epoch.tolist()) == (epoch, list(answers))


def test_a_kill_loses_no_answer_and_a_restart_goes_on(page):
    with browsing.command("out", "--demo") as (process, first):
        open_night(page, first, "simulated")
        answers, epoch = answer(page, ["N2"] * 960, 3), shown(page)
        process.kill()
        expect(page.locator("#lost")).to_be_visible()
    with browsing.command("out") as (process, second):
        assert page.goto(first.replace(first.split("/")[2], second.split("/")[2])).status == 403
        open_night(page, second, "simulated")
        assert (shown(page), answered("simulated")) == (epoch, answers)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    assert summary().n_answered == 3


def test_a_name_stays_text_and_a_moved_recording_is_found_again(page):
    name = "<img src=x onerror=alert(1)>"
    reviews.staged(name)
    Path("in").rename("moved")
    with served() as address:
        open_night(page, address, name)
        expect(page.locator("#no-traces")).to_contain_text("--recordings")
        press(page, "2")
        assert page.locator("img").count() == len(list(Path("out").glob("*_answers.tsv"))) == 0
    with served(recordings=Path("moved")) as address:
        open_night(page, address, name)
        assert answer(page, truth(), 1) == answered(name)


def test_doubtful_nights_come_first_and_an_empty_folder_says_what_to_do(page):
    Path("out").mkdir()
    with served() as address:
        page.goto(address)
        expect(page.locator("#empty")).to_contain_text("braindecode-tta predict starter")
        reviews.record()
        muffled = make_sleep_recordings(1, 240, lowpass=0.5, random_state=0)[0].ravel()
        nights.edf("in/b.edf", {"C3-M2": 5 * muffled})
        nights.edf("in/c.edf", {"ECG": nights.eeg()})
        assert main(reviews.STAGE) == 1
        page.reload()
        expect(page.locator("#nights a")).to_have_count(2)
        assert "c was not staged" in page.inner_text("#damaged")
        verdicts = [text.split()[-1] for text in page.locator("#nights .badge").all_inner_texts()]
    assert verdicts == ["doubtful", "sound"]
    assert nights.table("out/summary.tsv").verdict.tolist()[:2] == ["sound", "doubtful"]


def test_forty_answers_on_the_real_night(page, data_folder):
    stages = reviews.real(data_folder)
    with served() as address:
        open_night(page, address)
        assert len(answer(page, stages, 30)) == 30
        before = table("reviewed").stage
        answer(page, stages, 10)
        n_changed = (table("reviewed").stage != before).sum()
        assert f"last 10 answers changed {n_changed} epochs" in page.inner_text("#left-words")
    assert cohen_kappa_score(stages, table("reviewed").stage) >= 0.89
