"""The traces as a real browser draws them, and the page under other keyboards and bad lines."""

from pathlib import Path

import edfio
import numpy as np
import pytest
from playwright.sync_api import expect

from braindecode_tta.app.cli import main
from tests import browsing, nights, reviews
from tests.browsing import answer, open_night, press, served, shown
from tests.reviews import answered, table, truth

pytestmark = pytest.mark.usefixtures("_in_a_folder")
# For the top lane: the rows that the trace covers, and those of its amplitude lines.
_DRAWN = """() => {
    const canvas = document.getElementById("traces");
    const pitch = Math.floor((canvas.height - 20) / shown.lanes.length);
    const { data, width } = canvas.getContext("2d").getImageData(300, 0, 400, pitch);
    const rows = (test) => [...Array(pitch).keys()].filter((y) =>
        [...Array(width).keys()].some((x) => test(data.subarray(4 * (y * width + x)))));
    const trace = rows(([r, g, b, a]) => r < 60 && a > 120).map((y) => pitch / 2 - y);
    const lines = rows(([r, g, b, a]) => b - r > 35 && r > 150 && a > 120);
    return [Math.max(...trace), Math.min(...trace), Math.max(...lines) - Math.min(...lines)];
}"""


def signal(label, x, rate=100, unit="uV"):
    return edfio.EdfSignal(x, rate, label=label, physical_dimension=unit)


def staged(*signals, flags=()):
    Path("in").mkdir()
    edfio.Edf([*signals, signal("C3-M2", nights.eeg(20))]).write("in/a.edf")
    assert main([*reviews.STAGE, *flags]) == 0


def lanes(page, field):
    return page.evaluate(f"shown.lanes.map((lane) => lane.{field})")


def test_each_lane_has_its_polarity_gain_and_place_and_the_folder_keeps_them(page):
    """The EOG has a sharp negative wave of 40 microvolts every five seconds."""
    staged(signal("E1-M2", -40 * np.exp(-np.square((np.arange(60_000) % 500 - 250) / 8))))
    with served() as address:
        open_night(page, address)
        up, down, apart = page.evaluate(_DRAWN)
        assert up > 3 * -down
        assert (up - down) / apart == pytest.approx(40 / 75, rel=0.15)
        page.click("#show-channels")
        for label in ("Turn over", "More gain", "More gain"):
            page.get_by_label(f"{label}: E1-M2").click()
        assert page.evaluate(_DRAWN) == pytest.approx([-2 * down, -2 * up, 2 * apart], abs=4)
        rows = page.locator("#lanes tr").all_inner_texts()
        assert ("±50 µV" in rows[0], "positive up" in rows[0]) == (True, True)
        assert ("±100 µV" in rows[1], "negative up" in rows[1]) == (True, True)
        page.get_by_label("Move down: E1-M2").click()
        page.evaluate("savingLayout")
    with served() as address:
        open_night(page, address)
        assert lanes(page, "name") == ["C3-M2", "E1-M2"]
        page.click("#show-channels")
        expect(page.locator("#lanes tr").last).to_contain_text("±50 µV")
        page.get_by_label("Reset: E1-M2").click()
        expect(page.locator("#lanes tr").last).to_contain_text("±100 µV+negative up")


def test_an_envelope_keeps_its_level_and_a_wrong_unit_is_named(page):
    eog, envelope = signal("E1-M2", 1e-6 * nights.eeg(20)), np.repeat([8.0, 2.0], 300)
    staged(eog, signal("EMG submental", envelope, 1))
    with served() as address:
        open_night(page, address)
        levels = []
        for position in (3, 15):
            page.evaluate(f"goTo(() => {position})")
            levels.append(np.mean(lanes(page, "values")[2]) * lanes(page, "microvolts")[2] / 1000)
        assert levels == pytest.approx([8, 2], abs=0.05)
        up, down, _ = page.evaluate(_DRAWN)
        assert (up - down > 20, lanes(page, "microvolts")[0]) == (True, None)
        page.click("#show-channels")
        expect(page.locator("#lanes tr").first).to_contain_text("unit is wrong")


def test_the_option_for_a_unit_leaves_a_channel_with_a_good_one_alone(page):
    Path("in").mkdir()
    x = nights.eeg(20)
    edfio.Edf([signal("E1-M2", x), signal("C3-M2", x / 1000, unit="")]).write("in/a.edf")
    assert main([*reviews.STAGE, "--unit", "mV"]) == 0
    with served() as address:
        open_night(page, address)
        assert lanes(page, "microvolts") == [100, 100]
        assert np.abs(np.subtract(*lanes(page, "values"))).max() <= 2


def type_key(page, key, code, **more):
    event = {"key": key, "code": code, **more}
    page.evaluate("(event) => dispatchEvent(new KeyboardEvent('keydown', event))", event)
    browsing.settled(page)


# What each layout sends for W, 2, R and Z.
LAYOUTS = {
    "AZERTY": [("w", "KeyZ"), ("é", "Digit2"), ("r", "KeyR"), ("z", "KeyW")],
    "Czech": [("w", "KeyW"), ("ě", "Digit2"), ("r", "KeyR"), ("z", "KeyY")],
    "Greek": [("\u03c2", "KeyW"), ("2", "Digit2"), ("\u03c1", "KeyR"), ("\u03b6", "KeyZ")],
    "Russian": [("\u0446", "KeyW"), ("2", "Digit2"), ("\u043a", "KeyR"), ("\u044f", "KeyZ")],
}


def test_the_keys_work_on_other_layouts(page, address):
    for key, code in (key for keys in LAYOUTS.values() for key in keys):
        type_key(page, key, code)
    for code in ("Digit1", "Digit3"):  # Swiss and Czech, and Hungarian
        type_key(page, "+", code)
    assert page.evaluate("layout.lanes[0].gain") == pytest.approx(2)
    type_key(page, "1", "Digit1", shiftKey=True)
    log = table("answers")
    assert log.stage.where(log.action == "answer", "undo").tolist() == [
        *["W", "N2", "REM", "undo"] * len(LAYOUTS),
        "N1",
    ]


def test_a_key_that_bounces_or_is_held_answers_one_epoch(page, address):
    bounce = """async () => {
        const press = () => dispatchEvent(new KeyboardEvent("keydown", { key: "2" }));
        press();
        await queue;
        press();
    }"""
    epoch = shown(page)
    page.evaluate(bounce)
    browsing.settled(page)
    type_key(page, "2", "Digit2", repeat=True)
    assert answered() == {epoch: "N2"}
    assert "came too soon" in page.inner_text("#too-soon")


def test_undo_and_the_arrows_wait_for_a_slow_step(page, address):
    held, epoch = [], shown(page)
    page.route("**/nights/*?*", lambda route: held.append(route), times=1)
    for key in ("2", "z", "ArrowLeft" if epoch > 1 else "ArrowRight"):
        page.keyboard.press(key)
    expect(page.locator("#slow")).to_be_visible()
    held[0].continue_()
    browsing.settled(page)
    assert (table("answers").action.tolist(), abs(shown(page) - epoch)) == (["answer", "undo"], 1)


def test_a_stalled_line_is_shown_and_the_page_is_then_redrawn_from_the_server(page, address):
    """The answer arrives at the server, and its reply is lost."""
    held, epoch = [], shown(page)
    page.route("**/alive?*", lambda route: held.append(route))
    expect(page.locator("#lost")).to_be_visible()
    page.unroute_all(behavior="ignoreErrors")
    expect(page.locator("#lost")).to_be_hidden()
    browsing.settled(page)
    page.route("**/nights/*?*", lambda route: (route.fetch(), route.abort()), times=1)
    press(page, "3")
    expect(page.locator("#title")).not_to_contain_text(f"Epoch {epoch} ")
    expect(page.locator("#lost")).to_be_hidden()
    browsing.settled(page)
    assert {epoch: "N3"} | answer(page, truth(), 1) == answered()


def test_errors_are_sentences_and_back_closes_a_dialog(page, address, monkeypatch):
    def refused(*_):
        raise PermissionError(13, "Permission denied", "a_answers.tsv")

    with monkeypatch.context() as disk:
        disk.setattr("braindecode_tta.app.answers.study.publish", refused)
        press(page, "2")
    assert page.inner_text("#alert") == "Not saved. Permission denied: a_answers.tsv."
    page.click("#show-channels")
    page.go_back()
    expect(page.locator("#nights")).to_be_visible()
    assert page.locator("dialog[open]").count() == 0
    page.goto(address.replace("secret", "earlier"))
    assert page.inner_text("body").startswith("Open the whole address")


def test_statistics_keep_their_half_minutes_and_show_the_unscored_time(page, address):
    press(page, "u")
    assert page.locator("#statistics tr").last.inner_text() == "Unscored\t0 min\t0.5 min"
