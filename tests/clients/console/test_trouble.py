"""The pages when things go wrong, in headless Chromium against real servers."""

import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urljoin, urlsplit

import numpy as np
import psutil
import pytest

from oracles import SOUND
from pages import (  # noqa: F401
    browser,
    cells,
    click,
    expect,
    needs_chromium,
    open_page,
    simulate,
    start_console,
    streaming,
)
from rig import TIMEOUT_S, run_json, until
from spikeband import Session, train

pytestmark = needs_chromium
KEY_OR_OPERATION = re.compile(r"\bop [a-z]+|\b(task|output|adapt|training|metadata)\.[a-z_]+")


def trials(server):
    server.control.note("all is on disk")
    with Session(server.session) as session:
        return session.trials()


def freezes(server):
    return [
        each["detail"]["frozen"] for each in server.control.request("history")["events"] if each["kind"] == "freeze"
    ]


def start_block(page, count):
    page.get_by_label("Trials", exact=True).fill(str(count))
    click(page, "Start block")
    expect(page.locator("#task-state")).to_contain_text(re.compile(rf"trial \d+ of {count:,}"))


def test_only_the_resume_button_undoes_a_freeze(server, open_page):
    with streaming(server):
        address = start_console(server)[1]
        page, screen = open_page(address), open_page(urljoin(address, "subject"))
        expect(page.locator("#input b")).to_have_text("Running")
        page.keyboard.press("Escape")
        expect(page.locator("#banner")).to_contain_text("the output is frozen")
        click(page, "Freeze output")
        click(page, "Resume output")
        server.status_when(frozen=False)
        page.keyboard.press("Escape")
        expect(page.get_by_role("button", name="Resume output")).to_be_enabled()
        page.keyboard.press("Space")
        page.keyboard.press("Enter")
        click(page, "Give reward")
        server.status_when(rewards=1)
        assert freezes(server) == [True, True, False, True]

        def in_an_open_list():
            page.get_by_label("Protocol").click()
            page.keyboard.press("Escape")

        for press in (in_an_open_list, lambda: screen.keyboard.press("Escape")):
            server.control.freeze(False)
            expect(screen.get_by_role("alert")).to_be_hidden()
            press()
            server.status_when(frozen=True)
            expect(screen.get_by_role("alert")).to_contain_text("The operator has frozen the output")


@pytest.mark.parametrize("gone", ["console", "server"])
def test_a_freeze_takes_hold_once_the_connection_is_back(server, open_page, gone):
    with streaming(server):
        console, address = start_console(server)
        page = open_page(address)
        expect(page.locator("#input b")).to_have_text("Running")
        process = console if gone == "console" else server.process
        process.kill()
        process.wait(TIMEOUT_S)
        page.keyboard.press("Escape")
        expect(page.get_by_role("alert")).to_contain_text("the freeze has not arrived yet")
        if gone == "console":
            start_console(server, "--port", urlsplit(address).port)
        else:
            server = server.resumed()
        server.status_when(frozen=True)
        expect(page.locator("#alarms div")).to_have_count(0)


def test_a_day_with_a_killed_task_and_a_killed_server_is_run_from_the_page_and_told_by_the_report(server, open_page):
    simulate(server, speed=6)
    console, address = start_console(server, "--set", "task.timeout_s=4")
    page, screen = open_page(address), open_page(urljoin(address, "subject"))
    expect(page.get_by_label("Time-out")).to_have_value("10")
    page.get_by_text("Session details").click()
    page.get_by_label("Subject", exact=True).fill("<N>")
    page.get_by_label("Subject", exact=True).press("Enter")
    page.get_by_text("Session details").click()
    start_block(page, 60)
    expect(page.get_by_label("Time-out")).to_have_value("4")
    expect(screen.locator(".caption")).to_have_text("Move each finger into its ring, and hold it there")
    expect(screen.locator("canvas")).to_have_attribute("aria-label", re.compile(r"score [5-9]"))

    psutil.Process(console.pid).children()[0].kill()
    expect(page.get_by_role("alert")).to_contain_text("the task program has stopped in block hand")
    expect(screen.get_by_role("alert")).to_contain_text("The task program has stopped")
    expect(page.locator("#task-state")).to_contain_text(re.compile(r"hand, trial [2-5]\d of 60"))
    click(page, "Train Kalman")
    expect(cells(page, "hand").nth(2)).to_have_text("60")
    expect(page.locator("#driver b")).to_contain_text("kalman")
    expect(page.locator("#sources [aria-pressed=true]")).to_contain_text(re.compile(r"kalman [\d:]{8}, on block hand"))
    assert [(each.block, each.trial, each.source) for each in trials(server) if each.outcome != "interrupted"] == [
        ("hand", number, "hand") for number in range(60)
    ]

    server.crash()
    server = server.resumed()
    expect(page.locator("#banner")).to_contain_text("The server restarted: check, and resume")
    expect(screen.get_by_role("alert")).to_contain_text("The server restarted: check, and resume")
    page.get_by_label("Note", exact=True).fill("cables checked")
    click(page, "Add note")
    click(page, "Resume output")
    start_block(page, 1000)
    expect(cells(page, "kalman").nth(2)).to_have_text(re.compile(r"[2-9]"))
    click(page, "Use hand")
    expect(cells(page, "kalman (2)").nth(1)).to_have_text("hand")
    click(page, "Stop")
    expect(cells(page, "kalman (total)").first).to_be_visible()

    told = ["Set subject <N>", "Alarm: the task program has stopped", "Over: the task", "Trained kalman"]
    told += [
        "The server restarted after a crash",
        "Note: cables checked",
        "Output resumed",
        "to take over between trials",
    ]
    second_tab = open_page(address)
    for text in told:
        expect(second_tab.get_by_role("log")).to_contain_text(text)
    assert not KEY_OR_OPERATION.search(second_tab.locator("body").inner_text())
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0
    report = page.context.new_page()
    report.set_content(Path(run_json("report", server.session)["out"]).read_text("utf-8"))
    for text in (*told, "kalman (total)", "32 channels at 2,000 Hz"):
        expect(report.locator("body")).to_contain_text(text)


def test_trials_wait_while_the_subjects_screen_is_gone(server, open_page):
    simulate(server, speed=6)
    server.child("task", "--on-request", *server.flags("updates", "control"))
    console, address = start_console(server, "--no-task")
    page, screen = open_page(address), open_page(urljoin(address, "subject"))
    server.status_when(lambda status: status["task"])
    start_block(page, 1000)
    expect(screen.locator("canvas")).to_have_attribute("aria-label", re.compile("target"))

    def expect_a_wait():
        status = server.status_when(lambda status: status["screen_lost"] and status["task"]["state"] == "rest")
        count = len(trials(server))
        server.status_when(lambda later: later["bins"] > status["bins"] + 120)
        assert len(trials(server)) == count and "screen" in [each["key"] for each in status["alerts"]]
        return count

    console.kill()
    count = expect_a_wait()
    address = start_console(server, "--no-task", "--port", urlsplit(address).port)[1]
    until(lambda: len(trials(server)) > count)
    screen.close()
    count = expect_a_wait()
    click(open_page(address), "Go on without the screen")
    until(lambda: len(trials(server)) > count)


def test_two_alarms_are_readable_and_leave_every_control_within_reach(start_server, open_page, tmp_path):
    train(SOUND).save(tmp_path / "sound.npz")
    server = start_server("--decoder", tmp_path / "sound.npz", "--set", "stall_s=100")
    address = start_console(server)[1]
    page, screen = open_page(address), open_page(urljoin(address, "subject"))
    server.send_rows(np.roll(SOUND.features[:900], 7, axis=1), sender="the rig")
    server.send_rows(SOUND.position[:1], kind="hand", sender="the rig")
    first_bin = 900

    def has_two_senders():
        nonlocal first_bin
        for sender in ("replay (process 1, abc)", "the rig"):
            server.send_rows(SOUND.position[:1], first_bin, kind="hand", sender=sender)
            server.send_rows(np.roll(SOUND.features[[first_bin % 2000]], 7, axis=1), first_bin, sender=sender)
        first_bin += 1
        return page.locator("#alarms div").count() == 2

    until(has_two_senders)
    expect(page.get_by_role("button", name="Admit")).to_have_text(["Admit replay (process 1, abc)"])
    assert not KEY_OR_OPERATION.search(page.locator("body").inner_text())
    until(has_two_senders)  # the alarm lasts for seconds after each packet
    assert page.locator("#alarms span").evaluate_all("(all) => all.map((each) => each.offsetWidth > 600)") == [True] * 2
    assert page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]") == [1280, 720]
    assert page.evaluate(
        "[...document.querySelectorAll('section')].every((each) => each.scrollHeight <= each.clientHeight)"
    )
    covered = """(nodes) => nodes.filter((node) => {
        node.scrollIntoView({block: "nearest"});
        const {x, y, width, height} = node.getBoundingClientRect();
        return !node.contains(document.elementFromPoint(x + width / 2, y + height / 2));
    }).map((node) => node.outerHTML)"""
    controls = page.locator(":is(button, input, select, a):visible")
    assert controls.count() > 25 and controls.evaluate_all(covered) == []
    until(has_two_senders)
    page.get_by_role("button", name="Admit").click()
    barred = server.status_when(lambda status: {each["sender"] for each in status["barred_senders"]} == {"the rig"})
    assert len(barred["barred_senders"]) == 2

    def is_told_why():
        nonlocal first_bin
        server.send_rows(0 * SOUND.features[:1], first_bin := first_bin + 1, sender="replay (process 1, abc)")
        return "The signals are not sound" in screen.get_by_role("alert", include_hidden=True).text_content()

    until(is_told_why)


def test_a_hold_beyond_the_time_out_is_refused_in_the_pages_words(server, open_page):
    with streaming(server):
        page = open_page(start_console(server)[1])
        for label, value, refusal in [
            ("Hold, s", "20", "no trial could succeed"),
            ("Output gain", "500", "output gain = 500"),
        ]:
            before = until(page.get_by_label(label).input_value)
            page.get_by_label(label).fill(value)
            page.get_by_label(label).press("Enter")
            expect(page.get_by_role("log")).to_contain_text(refusal)
            expect(page.get_by_label(label)).to_have_value(before)
        assert server.control.status()["changed_settings"] == {}
        assert not KEY_OR_OPERATION.search(page.locator("body").inner_text())


def test_a_cursor_task_shows_no_hand_and_marks_a_wrong_selection(server, open_page):
    with streaming(server) as hand:
        address = start_console(server, "--set", "cursor.dwell_s=0.2", "--set", "cursor.grid=30")[1]
        page, screen = open_page(address), open_page(urljoin(address, "subject"))
        page.get_by_label("Protocol").select_option("grid")
        expect(page.locator("#protocol-about")).to_contain_text("selects cells of a grid")
        start_block(page, 500)
        expect(screen.locator(".caption")).to_have_text("Rest the cursor on the marked cell")
        hand[:] = 0.01, 0.01
        until(lambda: screen.locator("canvas").get_attribute("aria-label").endswith("score -1, wrong"))
        click(page, "Stop")
        expect(page.locator("#task-state")).to_have_text("idle")
        expect(screen.locator("canvas")).to_have_attribute("aria-label", re.compile("^Cursor at"))
        assert not re.search(
            "finger|flexed", " ".join(page.locator("#positions, #results, #view").all_inner_texts()), re.I
        )


def test_during_a_protocol_the_fields_show_its_own_values(server, open_page):
    with streaming(server):
        page = open_page(start_console(server)[1])
        page.get_by_label("Protocol").select_option("observation")
        click(page, "Run whole protocol")
        for label, value in {"Assistance": "1", "Trials": "80", "Block name": "watching"}.items():
            expect(
                page.get_by_role("spinbutton", name=label).or_(page.get_by_role("textbox", name=label))
            ).to_have_value(value)
        click(page, "Stop")
        expect(page.get_by_label("Trials", exact=True)).to_have_value("50")
        expect(page.get_by_label("Assistance")).to_have_value("0")


def test_the_first_look_at_a_channel_imports_nothing():
    """An import would hold the console's event loop up, and the subject's screen with it."""
    code = """
import sys, spikeband_clients.console.process
from spikeband_clients.console.scope import Trace
before = set(sys.modules)
Trace().add({"rate_hz": 30000, "samples": bytes(24000), "channel": 0, "kind": "broadband"}, [300, 1000])
print(sorted(name for name in set(sys.modules) - before if name.count(".") < 2))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
