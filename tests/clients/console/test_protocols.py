"""A lab's protocol from the console: its steps, its wait, and its blinding."""

import json
from urllib.parse import urlsplit

from experiments import FIRST_FILTER, TWO_GAINS
from pages import browser, cells, click, expect, needs_chromium, open_page, run_block, simulate, start_console  # noqa: F401
from rig import until

pytestmark = needs_chromium
BLIND = TWO_GAINS.replace("trials = 6", "trials = 500\nblind = true").replace("0.5", '0.625, "task.assist" = 0.125')


def test_a_blind_block_shows_neither_its_conditions_nor_its_results_until_it_is_over(server, open_page, tmp_path):
    text = FIRST_FILTER + '[[step]]\nwait = "Look away"\n' + BLIND + 'conditions.hand = { source = "hand" }'
    (tmp_path / "day.toml").write_text(text)
    _, address = start_console(server, "--protocol", tmp_path / "day.toml")
    simulate(server, 8)
    page = open_page(address)
    expect(page.locator("#steps li")).to_have_count(4)
    click(page, "Run whole protocol")
    expect(page.locator("#warnings")).to_contain_text("Look away")
    expect(page.locator("#steps [aria-current=step]")).to_have_text("Wait for the operator: Look away")
    click(page, "Go on")
    expect(page.locator("#driver b")).to_have_text("blind")

    sent = []
    for path in (address, f"http://{urlsplit(address).netloc}/subject"):
        other = page.context.new_page()
        other.on("websocket", lambda socket: socket.on("framereceived", lambda frame: sent.append(json.loads(frame))))
        other.goto(path)
    count = server.control.status()["progress"]["trials"]
    until(lambda: page.wait_for_timeout(20) or server.control.status()["progress"]["trials"] >= count + 6)
    expect(cells(page, "compare (blind)").nth(5)).to_have_text("–")
    expect(page.locator("#sources [aria-pressed=true]")).to_have_count(0)
    expect(page.get_by_label("Output gain")).to_have_value("")
    assert page.request.get(address.replace("/?", "/report?")).status == 409
    news = [{part: each[part] for part in each if part != "plan" and part != "tasks"} for each in list(sent)]
    assert {each[part]["source"] for each in news for part in ("status", "position") if each.get(part)} == {"blind"}
    for telling in ('"slow"', ": slow", '"usual"', "0.625,", '"assist": 0.125', "assisted,", '"score": 1'):
        assert telling not in json.dumps(news)

    click(page, "Stop")
    expect(cells(page, "compare: usual").nth(5)).to_contain_text("bit/s")
    expect(page.get_by_label("Output gain")).to_have_value("1")


def test_a_file_is_opened_on_the_page_and_checked_before_it_runs(server, open_page):
    _, address = start_console(server)
    simulate(server, 8)
    page = open_page(address)

    def open_file(text):
        file = {"name": "<i>.toml", "mimeType": "text/plain", "buffer": text.encode("utf-16")}
        expect(page.get_by_label("Open your own file")).to_be_enabled()
        page.get_by_label("Open your own file").set_input_files(file)

    open_file('[[step]]\nblock = "a"\ntrails = 2')
    expect(page.locator("#activity")).to_contain_text("<i>.toml: step 1: unknown key 'trails'")
    open_file('[[step]]\nrest_s = 20\ninstruction = "<b>Relax"\n[[step]]\nblock = "a"\ntrials = 2')
    expect(page.locator("#steps li")).to_have_text(["Rest for 20 s", "Block a: 2 trials"])
    click(page, "Run whole protocol")
    expect(page.locator(".caption")).to_have_text("<b>Relax")
    expect(cells(page, "a").nth(2)).to_have_text("2")


def test_refit_refuses_hand_control_and_the_gain_is_found_by_a_click(server, open_page):
    _, address = start_console(server)
    simulate(server, "max")
    page = open_page(address)
    run_block(page, "hand", 24)
    expect(page.get_by_role("button", name="Find gain")).to_be_disabled()
    click(page, "ReFIT")
    expect(page.locator("#activity")).to_contain_text("ReFIT learns from a block in which a decoder drove")
    click(page, "Train Kalman")
    click(page, "Find gain")
    expect(page.locator("#activity")).to_contain_text("Ended protocol find-gain")
    expect(cells(page, "search").nth(2)).to_have_text("60")
    assert "output.gain" in server.control.status()["changed_settings"]
