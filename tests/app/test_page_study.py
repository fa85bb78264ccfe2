"""Two simulated scorers in a real browser: their steps, their checks, and the list of nights."""

import shlex
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from braindecode_tta.app.cli import main
from braindecode_tta.datasets import STAGES
from tests import browsing, nights, reviews
from tests.browsing import answer, click, open_night, press, served, shown
from tests.reviews import answered, summary, table, truth

pytestmark = pytest.mark.usefixtures("_in_a_folder")


@pytest.fixture
def _short_checks(monkeypatch):
    monkeypatch.setattr("braindecode_tta.app.page.actions.AUDIT_SIZE", 6)


def test_an_undo_is_of_ones_own_last_step_names_it_and_can_be_redone(page, address):
    mine = answer(page, truth(), 1)
    click(page, "#off")
    with served(scorer="other") as second:
        open_night(other := page.context.new_page(), second)
        theirs = answer(other, truth(), 1)
    open_night(page, address)
    press(page, "z")
    expect(page.locator("#last")).to_contain_text("Taken back: lights off.")
    assert answered() == mine | theirs
    press(page, "z")
    assert (answered(), page.is_disabled("#undo")) == (theirs, True)
    press(page, "y")
    assert answered() == mine | theirs
    log = table("answers")
    assert log.about[3:].tolist() == log.id[[1, 0, 0]].tolist()


def test_lost_rows_and_files_that_are_passed_over_are_named_on_the_page(page, address):
    given = answer(page, truth(), 2)
    Path("out/a_answers.tsv").unlink()
    Path("out/a_ask (1).tsv").write_text("epoch\tstage\n1\tW\n")
    Path("out/a_ask.csv").write_text("epoch,stage\n2,N3\n")
    page.goto(address)
    expect(page.locator("#damaged")).to_contain_text("a_ask (1).tsv is passed over")
    assert "a_ask.csv holds answers that count only after" in page.inner_text("#damaged")
    assert "2 answers are missing" in page.inner_text("#nights")
    open_night(page, address)
    assert (answer(page, truth(), 1) | given, len(table("answers"))) == (answered(), 3)


@pytest.mark.usefixtures("_short_checks")
def test_a_check_shows_its_count_and_outlasts_one_that_is_stopped(page, address):
    answer(page, truth(), 2)
    stood = table("reviewed").stage
    click(page, "#audit")
    n_right = sum(stood[k - 1] == stage for k, stage in answer(page, truth(), 6).items())
    said = page.inner_text("#agreement-words")
    assert f"{n_right} of 6 agreed" in said
    assert "counts as right the 2 epochs answered before the draw" in said
    press(page, "Escape")
    before = page.inner_text("#checked-words")
    click(page, "#audit")
    answer(page, truth(), 1)
    click(page, "#audit")
    expect(page.locator("#agreement-words")).to_contain_text("stopped after 1 of 6")
    expect(page.locator("#agreement-words .large")).to_have_count(1)
    assert page.inner_text("#checked-words") == before


@pytest.mark.usefixtures("_short_checks")
def test_a_second_scorer_takes_the_same_check_blind_and_a_dispute_is_settled(page, address):
    click(page, "#audit")
    first = answer(page, truth(), 6)
    disputed, theirs = next(iter(first)), truth()
    theirs[disputed - 1] = "W" if first[disputed] != "W" else "N1"
    with served(scorer="other") as second:
        page.goto(second)
        page.get_by_role("link", name="Take it blind").click()
        expect(page.locator("#progress")).to_have_text("Accuracy check: epoch 1 of 6")
        browsing.settled(page)
        assert page.evaluate("state.classes") is None
        assert list(answer(page, theirs, 6)) == list(first)
        assert "agreed with each other on 5 of 6" in page.inner_text("#agreement-words")
        assert "other took it blind" in page.inner_text("#agreement-words")
        assert answered() == first
        press(page, "Escape")
        page.click("#show-downloads")
        expect(page.locator("#open-disputes")).to_contain_text("1 epoch still in dispute")
        press(page, "Escape")
        click(page, "#next-dispute")
        assert (shown(page), "In dispute" in page.inner_text("#about")) == (disputed, True)
        answer(page, truth(), 1)
        assert not page.is_visible("#next-dispute")
    assert answered() == first
    assert reviews.review("--apply") == 0
    assert (summary().n_shared, summary().scorer_agreement) == (6, pytest.approx(5 / 6, abs=1e-3))


def test_the_list_shows_what_a_scorer_must_know_without_opening_a_night(page):
    x = nights.eeg(reviews.N)
    x[30_000:123_000] = 0
    reviews.record()
    nights.edf("in/dead.edf", {"C3-M2": x})
    assert main(reviews.STAGE) == 0
    Path("in/dead.edf").rename("dead.edf")
    with served() as address:
        open_night(page, address)
        answer(page, truth(), 1)
        own, dead = (page.locator("#nights tbody", has_text=f"/{n}.edf") for n in ("a", "dead"))
        page.goto(address)
        expect(own).to_contain_text("begun 1 answer")
        assert str(Path("in/a.edf").resolve()) in own.inner_text()
        for words in ("15.5 min", "31 of 120 windows", "has moved"):
            assert words in dead.inner_text()
        assert "the stages follow the signal" in page.inner_text("#verdicts")
        open_night(page, address)
        click(page, "#audit")
        page.goto(address)
        expect(own).to_contain_text("in a check")
        assert " min" not in own.inner_text()


def test_a_night_is_downloaded_unfinished_and_reopened_and_commands_work_anywhere(
    page, address, monkeypatch
):
    page.click("#show-downloads")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert len(pd.read_csv(download.value.path())) == reviews.N
    command = shlex.split(page.inner_text("#export-command"))
    press(page, "Escape")
    click(page, "#finish")
    press(page, "Escape")
    page.get_by_role("button", name="Reopen").click()
    expect(page.locator("#finish")).to_have_text("Finish")
    assert table("answers").action.tolist() == ["finished", "reopened"]
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir("in")
        assert main(command[1:]) == 0
    assert Path("in/scored/a_hypnogram.edf").exists()


def test_the_reports_links_lead_to_its_nights(page):
    for seed, stem in enumerate(("a", "night #2")):
        reviews.record(stem, seed)
    assert main(reviews.STAGE[:-1]) == 0
    page.set_content(Path("out/report.html").read_text())
    for link in page.locator("table a").all():
        target = page.locator(link.get_attribute("href"))
        section = target.locator("xpath=ancestor::*[contains(@class, 'accordion-item')][1]")
        assert link.inner_text() in section.inner_text()
    assert page.locator("table a").count() == 2


def test_the_server_renews_the_summary_with_the_tab_closed_and_ends_with_its_terminal(page):
    reviews.staged()
    with browsing.command("out") as (process, address):
        open_night(tab := page.context.new_page(), address)
        answer(tab, truth(), 2)
        tab.close()
        for _ in range(600):
            if summary().n_answered == 2:
                break
            page.wait_for_timeout(50)
        assert summary().n_answered == 2
        open_night(page, address)
        answer(page, truth(), 1)
        process.stdout.close()
        process.send_signal(signal.SIGHUP)
        assert process.wait() == 0
    assert summary().n_answered == 3


def test_the_tour_of_two_stagers_differences_goes_on_and_names_their_choices(page):
    reviews.staged()
    theirs = table("stages").stage.to_numpy(copy=True)
    ours = theirs.copy()
    theirs[[20, 70]] = [np.roll(STAGES, 1)[STAGES.index(stage)] for stage in theirs[[20, 70]]]
    Path("theirs").mkdir()
    Path("theirs/a.txt").write_text("\n".join(theirs))
    assert main([*reviews.STAGE, "--with", "theirs"]) == 0
    with served() as address:
        open_night(page, address)
        visited = {click(page, "#next-difference") or shown(page) for _ in range(3)}
        assert visited == {21, 71}
        said = f"starter says {ours[20]}, theirs says {theirs[20]}"
        assert said in page.inner_text("#about")
        answer(page, truth(), 1)
        assert (shown(page), page.inner_text("#next-difference")) == (71, "Next difference, of 1")
        answer(page, truth(), 1)
        assert not page.is_visible("#next-difference")


def test_a_double_click_acts_once_and_a_finished_night_takes_no_key(page, address):
    given = answer(page, truth(), 2)
    page.dblclick("#audit", delay=150)
    browsing.settled(page)
    expect(page.locator("#audit")).to_have_text("Stop the check")
    click(page, "#audit")
    page.dblclick("#finish", delay=150)
    browsing.settled(page)
    page.evaluate("closeDialogs()")
    for key in "3z":
        press(page, key)
    assert "reopen" in page.inner_text("#dropped").lower()
    assert table("answers").action[2:].tolist() == ["audit", "audit ends", "finished"]
    assert (answered(), page.inner_text("#finish")) == (given, "Reopen")


@pytest.mark.usefixtures("_short_checks")
def test_a_scorer_who_has_seen_the_night_is_not_called_blind(page, address):
    click(page, "#audit")
    answer(page, truth(), 6)
    press(page, "Escape")
    assert page.is_disabled("#undo")
    with served(scorer="other") as second:
        open_night(page, second)
    with served(scorer="other") as second:
        page.goto(second)
        page.get_by_role("link", name="Take it too").click()
        expect(page.locator("#progress")).to_contain_text("Accuracy check")
        browsing.settled(page)
        answer(page, truth(), 6)
        assert "other may have seen the stages" in page.inner_text("#agreement-words")


def test_no_key_acts_on_an_epoch_that_failed_to_load(page, address):
    Path("in").rename("moved")
    given = answer(page, truth(), 1)
    said = page.inner_text("#no-traces")
    assert f"braindecode-tta review {Path('out').absolute()} --recordings FOLDER" in said
    for key in "123":
        press(page, key)
    assert (answered(), len(table("answers"))) == (given, 1)
    with served(recordings=Path("moved")):
        pass
    with served() as later:
        page.goto(later)
        expect(page.locator("#nights")).to_contain_text("1 answer")
        assert "has moved" not in page.inner_text("#nights")
        open_night(page, later)
        assert len(answer(page, truth(), 1) | given) == len(answered()) == 2


def test_the_channels_dialog_keeps_the_focus(page, address):
    page.click("#show-channels")
    for label in ("More gain: C3-M2", "Turn over: C3-M2"):
        page.get_by_label(label).focus()
        press(page, "Enter")
        assert page.evaluate("document.activeElement.ariaLabel") == label


# What sticks out of its box, or is cut off.
OVERFLOWING = """() => [...document.querySelectorAll("button, td, #about, aside, .scroll")]
    .filter((e) => e.offsetParent && e.scrollWidth > e.clientWidth + 1)
    .map((e) => e.id || e.textContent)"""


@pytest.mark.parametrize("width", [1024, 1280])
def test_nothing_overflows(page, width):
    name = "patient_0123_night_2"
    reviews.staged(name)
    for scorer, stage in (("night shift scorer", "N1"), ("day shift scorer", "REM")):
        Path(f"out/{name}_ask.tsv").write_text(f"epoch\tstage\n5\t{stage}\n")
        assert reviews.review("--apply", "--scorer", scorer) == 0
    page.set_viewport_size({"width": width, "height": 720})
    with served() as address:
        page.goto(address)
        link = page.get_by_role("link", name=name)
        assert link.evaluate("(e) => e.getClientRects().length") == 1
        assert page.evaluate(OVERFLOWING) == []
        open_night(page, address, name)
        click(page, "#next-dispute")
        assert "night shift scorer says N1, day shift scorer says REM" in page.inner_text("#about")
        assert page.evaluate(OVERFLOWING) == []
