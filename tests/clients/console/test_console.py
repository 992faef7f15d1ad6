"""The console as a process and a web server, without a browser."""

import asyncio
import json
import signal
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import psutil
import pytest

from rig import TIMEOUT_S, error_of, take, until
from spikeband import Session

FINGERS = [[0.5, 0.5]]


class Console:
    def __init__(self, server, *arguments):
        self.process = server.child("console", "--port", 0, *server.flags("updates", "control"), *arguments)
        self.address = urlsplit(self.process.stdout.readline().strip())
        until(lambda: self.control(op="status")["ok"], "the console to reach the server")

    def fetch(self, path, body=None, **headers):
        connection = HTTPConnection(self.address.netloc, timeout=2 * TIMEOUT_S)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def control(self, **request):
        return json.loads(self.fetch(f"/control?{self.address.query}", json.dumps(request))[1])

    def children(self):
        return psutil.Process(self.process.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_only_its_own_page_with_the_token_may_act(server):
    console, freeze = Console(server, "--no-task"), json.dumps({"op": "freeze"})
    query, own = console.address.query, f"http://{console.address.netloc}"
    assert console.address.hostname == "127.0.0.1"
    status, page = console.fetch(f"{console.address.path}?{query}")
    assert status == 200 and "Freeze output" in page

    refused = [
        console.fetch("/control", freeze),
        console.fetch("/control?token=wr%C3%B6ng", freeze),
        console.fetch("/report"),
        console.fetch("/freeze", ""),
        console.fetch("/freeze", "", Origin="http://other.example"),
        console.fetch(f"/control?{query}", freeze, Origin="http://other.example"),
        console.fetch(f"/control?{query}", freeze, Origin="http://127.0.0.1:1"),
        console.fetch(f"/control?{query}", freeze, Host="other.example", Origin="http://other.example"),
        console.fetch("/updates/operator", Origin="http://other.example"),
        console.fetch("/", Host="localhost.other.example"),
    ]
    assert [status for status, _ in refused] == [403] * len(refused)
    assert console.fetch("/static/../site.py")[0] == 404
    assert not server.control.status()["frozen"]
    assert console.fetch(f"/control?{query}", freeze, Origin=own)[0] == 200
    assert server.control.status()["frozen"]

    assert console.fetch(f"/control?{query}", "{")[0] == 400
    assert "whose op is one of" in console.control(op="trial")["error"]
    assert "cannot be sent" in console.control(op="mask", channels=[10**30])["error"]
    assert "there is no source 'x'" in console.control(op="use", source="x")["error"]
    assert "spikeband task --on-request" in console.control(op="run", action="block")["error"]
    assert not console.children()


def test_a_page_that_falls_behind_gets_the_newest_position_and_delays_nothing(server):
    console, feed = Console(server), server.feed("position")

    async def watch():
        async with aiohttp.ClientSession() as client:
            address = f"ws://{console.address.netloc}/updates/subject"
            async with client.ws_connect(address) as slow, client.ws_connect(address) as quick:
                assert await slow.receive_json() == await quick.receive_json() == {"mayAct": False}
                server.send_rows(FINGERS, kind="hand")
                server.send_rows(np.ones((200, 4)))
                assert [update["seq"] for update in take(feed, 200)] == list(range(200))
                position = None
                while not position or position["seq"] < 199:
                    await quick.send_str("next")
                    position = (await quick.receive_json()).get("position", position)
                await slow.send_str("next")
                return await slow.receive_json()

    assert asyncio.run(asyncio.wait_for(watch(), TIMEOUT_S))["position"]["seq"] == 199


def test_its_task_client_gives_way_to_another_and_ends_with_it(server):
    console = Console(server)
    assert not console.children()
    assert console.control(op="run", action="block")["ok"]
    (first,) = console.children()
    server.control.request("task", state="idle")
    until(lambda: has_ended(first), "the console's task client to give way")

    server.status_when(task=None)
    assert console.control(op="run", action="block")["ok"]
    (second,) = console.children()
    console.process.kill()
    until(lambda: has_ended(second), "the task client to end with the console")


def test_the_report_is_served_and_a_failed_one_says_why(server):
    console = Console(server)
    server.send_rows(FINGERS, kind="hand")
    server.send_rows(np.random.default_rng(0).random((40, 4)))
    server.status_when(bins=40)
    assert console.control(op="note", text="left shank is loose")["ok"]
    server.stop()
    with Session(server.session) as session:
        assert [event.detail["text"] for event in session.events("note")] == ["left shank is loose"]
    status, page = console.fetch(f"/report?{console.address.query}")
    assert status == 200 and "left shank is loose" in page, page
    assert "no server answers" in console.control(op="freeze")["error"]

    server.session.rename(server.session.with_name("moved"))
    status, message = console.fetch(f"/report?{console.address.query}")
    assert status == 409 and server.session.name in message


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 0)])
def test_a_signal_ends_it_while_a_page_is_open(server, sent, code):
    console = Console(server)

    async def interrupt():
        address = f"ws://{console.address.netloc}/updates/operator"
        async with aiohttp.ClientSession() as client, client.ws_connect(address) as page:
            await page.receive_json()
            console.process.send_signal(sent)
            return console.process.wait(TIMEOUT_S)

    assert asyncio.run(interrupt()) == code


def test_a_port_in_use_gets_a_message():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot listen on port {port}: Address already in use" in error_of("console", "--port", port)
