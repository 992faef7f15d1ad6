"""Both pages in headless Chromium, against real servers."""

import re
from statistics import fmean
from urllib.parse import urljoin, urlsplit

import numpy as np
import pytest

from pages import (  # noqa: F401
    browser,
    cells,
    click,
    expect,
    needs_chromium,
    open_page,
    run_block,
    simulate,
    start_console,
    streaming,
)
from rig import TIMEOUT_S, take, until
from spikeband import Session

pytestmark = needs_chromium

MARKUP = "<img src=x onerror=alert(1)>"
# The mean place of the pixels close to a colour, as shares of the canvas, within its left `share`.
CENTRE_OF = """(canvas, [colour, share]) => {
    const width = Math.round(canvas.width * share);
    const { data } = canvas.getContext("2d").getImageData(0, 0, width, canvas.height);
    let x = 0, y = 0, count = 0;
    for (let at = 0; at < data.length / 4; at++) {
        if (data[4 * at + 3] < 255 || colour.some((value, rgb) => Math.abs(data[4 * at + rgb] - value) > 12)) continue;
        x += at % width, y += Math.floor(at / width), count++;
    }
    return [x / count / canvas.width, y / count / canvas.height];
}"""
BLUE, ORANGE, GREEN, YELLOW = (86, 180, 233), (230, 159, 0), (47, 214, 163), (240, 228, 66)


@pytest.mark.long
def test_a_day_by_clicks(server, open_page):
    simulate(server, speed=8)
    _, address = start_console(server, "--set", "task.timeout_s=4")
    page = open_page(address)
    driver = page.locator("#driver b")
    run_block(page, "hand", 30)
    click(page, "Train Kalman")
    expect(driver).to_contain_text("kalman")
    run_block(page, "kalman", 20)
    click(page, "ReFIT")
    expect(driver).to_contain_text("refit")
    run_block(page, "refit", 4)

    kalman, refit = server.control.status()["decoders"]
    click(page, f"Use {kalman}")
    server.status_when(source=kalman)
    page.get_by_label("Block name").fill(MARKUP)
    page.get_by_label("Trials", exact=True).fill("1000")
    click(page, "Start block")
    expect(cells(page, MARKUP).first).to_be_visible()
    click(page, "Stop")
    server.status_when(lambda status: status["task"]["state"] == "idle")
    expect(page.locator("main img")).to_have_count(0)

    # A console that joins afterwards finds the same results in the session.
    late = open_page(start_console(server)[1])
    expect(cells(late, "refit").nth(2)).to_have_text("4")
    with Session(server.session) as session:
        trials = session.trials()
        assert [(event.detail["method"], event.detail["block"]) for event in session.events("trained")] == [
            ("kalman", "hand"),
            ("refit", None),
        ]
        assert session.decoder(kalman).model.integrates
    for block, source in (("hand", "hand"), ("kalman", kalman), ("refit", refit)):
        assert {trial.source for trial in trials if trial.block == block} == {source}
        rate = fmean(trial.bit_rate for trial in trials if trial.block == block and not trial.started_inside)
        for each in (page, late):
            expect(cells(each, block).last).to_have_text(f"{rate:.2f} bit/s")


def test_the_protocol_starts_by_a_click_and_a_person_can_steer(server, open_page):
    simulate(server, speed=2)
    page = open_page(start_console(server, "--simulated")[1])
    expect(page.locator("#simulated")).to_be_visible()
    click(page, "Run whole protocol")
    expect(page.locator("#task-state")).to_contain_text(re.compile(r"hand, trial \d+ of 350"))
    click(page, "Stop")
    expect(page.locator("#task-state")).to_have_text("idle")

    feed = server.feed("position")

    def wait_for_position(expected, tolerance):
        until(lambda: np.allclose(take(feed, 1)[0]["position"], expected, rtol=0, atol=tolerance), f"{expected}")

    page.get_by_label("Steer simulated subject").check()
    for key in ("ArrowDown", "ArrowLeft"):
        page.keyboard.down(key)
    wait_for_position([1, 0], 0)
    for key in ("ArrowDown", "ArrowLeft"):
        page.keyboard.up(key)
    pad = page.locator("#pad").bounding_box()
    page.mouse.move(pad["x"] + 0.8 * pad["width"], pad["y"] + 0.2 * pad["height"])
    page.mouse.down()
    wait_for_position([0.2, 0.8], 0.05)


def test_mask_freeze_and_note_by_pointer_and_keyboard(server, open_page):
    with streaming(server):
        page = open_page(start_console(server)[1])
        expect(page.locator("#channel")).to_contain_text("click a channel")
        array = page.locator("#array")
        array.click(position={"x": 3, "y": 3})
        expect(page.locator("#waves")).to_have_attribute("data-channel", "0")
        click(page, "Mask")
        server.status_when(masked=[0])
        array.hover(position={"x": 3, "y": 3})
        expect(page.locator("#channel")).to_contain_text("masked")
        for key in ("ArrowRight", "Enter", "ArrowRight", "Space"):
            array.press(key)
        server.status_when(masked=[0, 1, 2])
        array.click(position={"x": 3, "y": 3})
        click(page, "Unmask")
        server.status_when(masked=[1, 2])
        expect(page.locator("#marks")).to_contain_text("2 masked")

        page.get_by_label("Note", exact=True).press_sequentially(f"f {MARKUP}\n")
        expect(page.get_by_role("log")).to_contain_text(f"Note: f {MARKUP}")
        expect(page.locator("main img")).to_have_count(0)
        assert not server.control.status()["frozen"]
        page.keyboard.press("f")  # the note's box has let go of the keyboard
        server.status_when(frozen=True)
        expect(page.locator("#banner")).to_contain_text("the output is frozen")
        expect(page.get_by_role("button", name="Resume output")).to_be_enabled()
        page.get_by_role("button", name="Resume output").press("Enter")
        server.status_when(frozen=False)

        page.get_by_label("Note", exact=True).press("Escape")
        server.status_when(frozen=True)
        click(page, "Train Kalman")
        expect(page.get_by_role("log")).to_contain_text("no block of hand trials")
        click(page, "ReFIT")
        expect(page.get_by_role("log")).to_contain_text("ReFIT failed: training failed")


def test_alarms_come_and_clear_with_the_source_the_console_and_the_server(server, start_server, open_page):
    source = simulate(server, speed=1)
    console, address = start_console(server)
    page, screen = open_page(address), open_page(urljoin(address, "subject"))

    def expect_alarm(text):
        expect(page.get_by_role("alert")).to_contain_text(text)
        expect(page).to_have_title("ALARM · spikeband console")
        expect(screen.get_by_role("alert")).to_contain_text("Signal lost")

    def expect_calm():
        expect(page.locator("#input b")).to_have_text("Running")
        expect(page.locator("#alarms div")).to_have_count(0)
        expect(screen.get_by_role("alert")).to_be_hidden()

    expect_calm()
    source.kill()
    expect_alarm("no samples are arriving")
    source = simulate(server, speed=1)
    expect_calm()
    console.terminate()
    console.wait(TIMEOUT_S)
    expect_alarm("the console is not answering")
    start_console(server, "--port", urlsplit(address).port)
    expect_calm()
    expect(page.locator("#banner")).to_contain_text("view only")
    expect(page.get_by_role("button", name="Give reward")).to_be_disabled()
    server.stop()
    expect_alarm("the server is not answering")
    source.kill()  # it would reconnect, and be a second sender to the new server
    source.wait(TIMEOUT_S)
    with streaming(start_server(*server.flags("ingest", "updates", "control"))):
        expect_calm()


def test_the_subject_sees_each_group_flex_and_a_cursor_touch_its_target(server, open_page):
    with streaming(server) as hand:
        screen = open_page(urljoin(start_console(server)[1], "subject"))
        canvas = screen.locator("canvas")

        def show(description, position, **task):
            hand[:] = position

            def is_shown():
                if task:
                    server.control.request("task", **task)
                return canvas.get_attribute("aria-label") == description

            until(is_shown, description)
            expect(screen.get_by_role("alert")).to_be_hidden()

        def heights(*colours, share=0.58):
            """Left of the gauges, unless told otherwise."""
            return [1 - canvas.evaluate(CENTRE_OF, [colour, share])[1] for colour in colours]

        show("Fingers at 0% and 100%", [0, 1])
        index_extended, others_flexed = heights(BLUE, ORANGE)
        show("Fingers at 100% and 0%", [1, 0])
        index_flexed, others_extended = heights(BLUE, ORANGE)
        assert index_flexed < index_extended - 0.05
        assert others_flexed < others_extended - 0.05

        cursor = {"state": "reach", "kind": "cursor", "radius": 0.05, "score": 12}
        show("Cursor at 20% and 40%, target 70% and 42%, score 12", [0.2, 0.4], target=[0.7, 0.42], **cursor)
        # The range leaves a margin of one cursor radius at the top and the bottom.
        expected = [0.05 + 0.9 * level for level in (0.2, 0.7, 0.42)]
        assert heights(BLUE, YELLOW, GREEN, share=1) == pytest.approx(expected, abs=0.02)


def test_biofeedback_shows_its_cue_before_there_is_a_cursor(start_server, open_page):
    server = start_server("--set", "features=lfp", "--set", "bin_s=0.02")
    server.child("simulate", "--set", "subject.channels=4", *server.flags("ingest", "updates"))
    page = open_page(start_console(server)[1])
    click(page, "Run whole protocol")
    expect(page.locator("#task-state")).to_contain_text("cued, cue 1 of 51")
    expect(page.get_by_label("Target size")).to_be_hidden()
    expect(page.get_by_role("button", name="Train Kalman")).to_be_hidden()
    expect(page.locator(".screen canvas")).to_have_attribute("aria-label", "rest")
    expect(page.locator(".notice")).to_be_hidden()
    page.locator("#array").focus()
    for _ in range(5):
        page.keyboard.press("ArrowRight")
    expect(page.locator("#channel")).to_contain_text("channel 3:")  # a cell a channel, not a cell a sample


def test_a_thousand_channels_can_be_masked(server, open_page):
    """How fast depends on the machine; benchmarks/console.py measures that."""
    with streaming(server, channels=1024):
        page = open_page(start_console(server)[1])
        expect(page.locator("#channel")).to_contain_text("click a channel")
        array = page.locator("#array")
        for key in ("ArrowRight", "Enter") * 3:
            array.press(key)
        server.status_when(masked=[1, 2, 3])
        for _ in range(64):
            page.keyboard.press("ArrowDown")
        page.keyboard.press("Enter")
        server.status_when(masked=[1, 2, 3, 1023])
        expect(page.locator("#marks")).to_contain_text("4 masked")
