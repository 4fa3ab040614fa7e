"""The page over real sockets: what it shows, whom it lets in, and what it refuses."""

import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from agent.config.mistakes import ConfigError
from agent.simulator.broker import free_port
from tests.support.configs import config, echo, us800_4
from tests.support.months import END, START, make_meter, may
from tests.support.visitor import Visitor
from tests.support.waiting import wait_for

NAME = '<script>alert("x")</script>{{ 7*7 }}'


@pytest.fixture
def serve(real_wire, agent):
    def start(password=None, port=None, **more):
        port = port or free_port()
        line = real_wire(meter := make_meter("us800-4", time.time()))
        web = {"listen": f"127.0.0.1:{port}"} | ({"password": password} if password else {})
        running = agent(config(line, {"m": us800_4(name=NAME)}, web=web, **more))
        running.port, running.meter, running.line = port, meter, line
        return running

    return start


@pytest.fixture
def june(real_wire, service):
    """The agent on 3 June, with a May in which the power failed. It is in this process, for its clock."""

    def start(meter, settings, **more):
        line, port = real_wire(meter), free_port()
        running = service(
            config(line, {"m": settings}, history={"backfill_days": 35}, interval=3600, web={"listen": port}, **more),
            meter.clock,
        )
        wait_for(lambda: running.plant.meters["m"].has_all_the_past, 60)
        return Visitor(port), line

    return start


def test_the_volumes_and_the_chart_are_the_meters_and_no_request_touches_the_bus(june):
    meter = make_meter("echo", END + 2 * 86400 + 4000, outages=[(may(9, 20.5), may(11, 6.5))])
    visitor, line = june(meter, echo())
    time.sleep(1.5)  # for its log of interruptions
    line.heard.clear()
    (state,) = visitor.page("/api/meters").json["m"]["channels"]
    today, month = (state["volume"] - meter.counts(1, at) / 10 for at in (END + 2 * 86400, END))
    assert f"Today, m³ {today:.1f} This month, m³ {month:.1f}" in visitor.page("/").text
    total = f"{(meter.counts(1, END) - meter.counts(1, START)) / 10:.1f}"
    days = visitor.page("/meters/m?period=day&at=2026-05-20")
    assert f"Total {total}" in days.text
    assert "2026-05-10 — power off; no readings" in days.text
    chart = days.body.decode().partition('class="chart"')[2].partition("</svg>")[0]
    assert [chart.count(f'class="{kind}"') for kind in ("bar", "bar rough", "missing", "incident")] == [28, 2, 1, 3]
    assert f"May 2026 {total}" in visitor.page("/meters/m?period=month").text
    for query in ("month=2026-05", "from=01.05.2026&to=2026-05-31", ""):
        assert f'"Volume, m³",{total}' in visitor.page(f"/meters/m/report.csv?{query}").body.decode()
    assert 'id="earlier" href' not in visitor.page("/meters/m?at=2026-04-30").body.decode()
    assert list(line.heard) == []


def test_a_level_is_a_line_and_bad_ranges_are_named_in_russian(june):
    visitor, _ = june(make_meter("echo", END + 4000, is_level_meter=True), echo(), language="ru")
    page = visitor.page("/meters/m?at=2026-05-01").body.decode()
    assert (page.count('class="level"'), 'class="bar"' in page) == (31, False)
    refused = {
        "/meters/m?at=2026-02-30": 400,
        "/meters/m?at=0001-01-01": 400,
        "/meters/m?period=week": 400,
        "/meters/m?at=9999-12-31&period=month": 400,
        "/meters/m/report.csv?month=0001-01": 400,
        "/meters/m/report.csv?from=0001-01-01": 400,
        "/meters/m/report.csv?from=9999-12-31": 400,
        "/meters/m/report.csv?from=2026-05-01&to=9999-12-31": 400,
        "/meters/m/report.xlsx?month=9999-12": 400,
        "/meters/m/report.xlsx?month=2027-01": 400,
        "/meters/m/report.xlsx?from=2026-05-02&to=2026-05-01": 400,
        "/meters/m/report.xlsx?from=2020-01-01&to=2026-05-01": 400,
        "/meters/m/report.xlsx?month=2026-05&period=hour": 400,
        "/meters/m/report.html?month=2020-01": 404,
        "/meters/m/report.pdf": 404,
        "/meters/%FF": 404,
        "/static/../app.py": 404,
    }
    answers = {path: visitor.get(path) for path in refused}
    assert {path: answer.status for path, answer in answers.items()} == refused
    assert [
        path for path, answer in answers.items() if re.search("[a-z]{5}", answer.text.replace("flowmeter", ""))
    ] == []


def test_with_no_password_it_serves_only_this_host_and_names_stay_text(serve):
    running = serve(incidents={"after": 0.5})
    running.await_log("the page is at")
    visitor, running.meter.is_dead = Visitor(running.port), True
    wait_for(lambda: f"{NAME}: the meter does not answer" in visitor.page("/").text, 30)
    for path in ("/", "/meters/m"):
        answer = visitor.page(path)
        assert "Check the meter's power" in answer.text
        assert not re.search(r'<script>|(href|src|action)="(/|http)', answer.body.decode())
        assert "default-src 'none'" in answer.headers["Content-Security-Policy"]
    hosts = {
        "localhost:1": 200,
        "[::1]:80": 200,
        "evil.example": 403,
        "127.0.0.1.evil.example": 403,
        "a@localhost": 403,
    }
    assert {host: visitor.get("/", Host=host).status for host in hosts} == hosts
    assert visitor.get("/", "POST").status == 405
    assert visitor.get("/", "POST", b"x" * 2000).status == 413
    assert visitor.get("/", Cookie="x" * 17_000).status == 431


def test_guesses_are_slow_and_the_owner_gets_in_meanwhile(serve):
    running = serve("па:роль", mqtt={"username": "u", "password": "hush"})
    running.await_log("the page is at")
    port, owner = running.port, Visitor(running.port, "па:роль")
    assert {Visitor(port).get(path).status for path in ("/", "/api/meters", "/static/site.css", "/x")} == {401}
    assert "hush" not in owner.page("/").text + owner.page("/api/meters").text
    started = time.monotonic()
    with ThreadPoolExecutor(6) as pool:
        guesses = [pool.submit(Visitor(port, f"guess{n}").get, "/") for n in range(6)]
        running.await_log("a wrong password")
        assert owner.get("/", Host="pi.example").status == 200
        assert not all(guess.done() for guess in guesses)
        assert Visitor(port, "па:роль", "127.0.0.2").get("/").status == 200
    assert ({guess.result().status for guess in guesses}, time.monotonic() - started >= 3) == ({401}, True)
    assert not re.search("guess|роль", running.log)


def test_a_port_that_is_taken_costs_no_reading(serve, mqtt):
    with socket.create_server(("127.0.0.1", 0)) as other:
        running = serve(port=other.getsockname()[1])
        running.await_log("cannot serve the page")
        assert mqtt.state("m/1/state")
    running.await_log("the page is at")
    assert Visitor(running.port).page("/")


@pytest.mark.parametrize(
    ("web", "mistake"),
    [
        ({"listen": "0.0.0.0:8080"}, "web.password: is missing"),
        ({"listen": "[::]:8080", "password": ""}, "web.password: is missing"),
        ({"listen": "0.0.0.0:8080", "password_file": "/dev/null"}, "web.password_file: is empty"),
        ({"listen": "0.0.0.0"}, "web.listen: must be an IP address and a port"),
        ({"pasword": "x"}, 'Did you mean "password"'),
    ],
)
def test_a_page_that_anyone_could_open_is_refused(make_settings, web, mistake):
    with pytest.raises(ConfigError, match=mistake):
        make_settings({"buses": {"a": {"port": "/dev/null"}}, "meters": {"m": echo()}, "web": web})
