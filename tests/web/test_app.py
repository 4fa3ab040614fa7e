"""The site of a running service, with no server: what it shows, what it refuses, and what an error spoils."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from agent.periods import DAY
from agent.web.app import RenderQueue
from agent.web.history_view import HistoryView
from agent.web.volumes import Volumes
from tests.support.clocks import MovableClock
from tests.support.configs import echo, us800_4
from tests.support.months import END, START, make_meter, may
from tests.support.visitor import WsgiVisitor
from tests.support.waiting import TIMEOUT

NAME = '<script>alert("x")</script>{{ 7*7 }}'


@pytest.fixture
def two_meters(wire, visit):
    line = wire(*(make_meter("us800-4", may(2, 5.5), address=n, serial=n) for n in (1, 2)))
    running, visitor = visit(line, None, days=1, meters={"m": us800_4(1), "other": us800_4(2)})
    running.allows_bugs = True
    return running, visitor


def break_for_m(monkeypatch, cls, method, is_about_m):
    """Make a method fail unexpectedly whenever it works for the meter "m". Return a function that mends it."""
    sound = getattr(cls, method)
    monkeypatch.setattr(cls, method, lambda *args, **more: 1 / 0 if is_about_m(*args) else sound(*args, **more))
    return lambda: monkeypatch.setattr(cls, method, sound)


def logged_bugs(caplog):
    return [record.exc_info[0] for record in caplog.records if record.levelname == "ERROR"]


def test_the_volumes_and_the_chart_are_the_meters_and_no_request_touches_the_bus(wire, visit):
    meter = make_meter("echo", END + 2 * DAY + 4000, outages=[(may(9, 20.5), may(11, 6.5))])
    _, visitor = visit(line := wire(meter), echo(), days=35)
    line.heard.clear()
    (state,) = visitor.page("/api/meters").json["m"]["channels"]
    today, month = (state["volume"] - meter.counts(1, at) / 10 for at in (END + 2 * DAY, END))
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
    assert 'id="earlier" href' in days.body.decode()
    assert 'id="earlier" href' not in visitor.page("/meters/m?at=2026-04-30").body.decode()
    assert list(line.heard) == []


def test_a_level_is_a_line_and_bad_ranges_are_named_in_russian(wire, visit):
    _, visitor = visit(wire(make_meter("echo", END + 4000, is_level_meter=True)), echo(), days=35, language="ru")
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


def test_two_agents_in_one_process_each_keep_their_language(wire, visit):
    line = wire(make_meter("us800-4", may(2, 5.5)))
    _, english = visit(line, us800_4(), days=1)
    before = english.page("/meters/m").text
    _, russian = visit(line, us800_4(), days=1, language="ru")
    assert ("online" in before, re.findall("[а-я]+", before)) == (True, [])
    assert set(re.findall("[a-z]{5,}", russian.page("/meters/m").text)) <= {"flowmeter", "modbus"}
    assert english.get("/nowhere").text.count("All meters") == 1


def test_with_no_password_it_serves_only_this_host_and_names_stay_text(wire, visit):
    line = wire(meter := make_meter("us800-4", may(2, 5.5)))
    running, visitor = visit(line, us800_4(name=NAME), interval=1, incidents={"after": 5})
    meter.is_dead = True
    running.run_until(running.consumers.open_incidents)
    assert f"{NAME}: the meter does not answer" in visitor.page("/").text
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


def test_a_password_guards_every_path_and_no_page_shows_a_secret(wire, visit):
    secrets = {"web": {"password": "па:роль"}, "mqtt": {"host": "127.0.0.1", "username": "u", "password": "hush"}}
    _, stranger = visit(wire(make_meter("us800-4", may(2, 5.5))), us800_4(), **secrets)
    assert {stranger.get(path).status for path in ("/", "/api/meters", "/static/site.css", "/x")} == {401}
    owner = WsgiVisitor(stranger.app, "па:роль")
    assert not re.search("hush|роль", "".join(owner.page(path).text for path in ("/", "/meters/m", "/api/meters")))
    assert owner.get("/", Host="pi.example").status == 200


def test_a_bug_in_one_page_is_logged_once_and_spoils_no_other(two_meters, monkeypatch, caplog):
    running, visitor = two_meters
    mend = break_for_m(monkeypatch, HistoryView, "__init__", lambda view, books, meter, *_: meter.id == "m")
    answers = [visitor.get(f"/meters/m?period={period}") for period in ("hour", "day", "month", "day")]
    assert {(answer.status, "The agent has a fault" in answer.text) for answer in answers} == {(500, True)}
    for path in ("/meters/other", "/api/meters", "/meters/m/report.csv?month=2026-05"):
        visitor.page(path)
    trouble = "a fault in the agent stops its job 'page /meters/m' (ZeroDivisionError)"
    running.run_for(1)
    assert (trouble in visitor.page("/").text, trouble in running.state("agent")["warning"]) == (True, True)
    assert logged_bugs(caplog) == [ZeroDivisionError]
    mend()
    visitor.page("/meters/m")
    assert trouble not in visitor.page("/").text


def test_a_card_that_cannot_be_made_leaves_the_front_page_up(two_meters, monkeypatch, caplog):
    _, visitor = two_meters
    mend = break_for_m(monkeypatch, Volumes, "of", lambda volumes, meter, channel: meter.id == "m")
    for _ in range(3):
        text = visitor.page("/").text
        assert ("m: the agent has a fault" in text, "'card of m'" in text, text.count("Today")) == (True, True, 1)
    assert "Total" in visitor.page("/meters/m").text
    assert logged_bugs(caplog) == [ZeroDivisionError]
    mend()
    text = visitor.page("/").text
    assert ("has a fault" in text, "'card of m'" in text, text.count("Today")) == (False, False, 2)


class WatchedClock(MovableClock):
    """Tells when it is read, which is how a test knows that a request has joined the queue."""

    def __init__(self):
        self.was_read = threading.Event()
        super().__init__()

    def monotonic(self):
        now = super().monotonic()
        self.was_read.set()
        return now


@pytest.mark.parametrize(("first_takes", "second_starts"), [(0.01, 0.02), (2, 4), (6, None)])
def test_a_queued_page_leaves_the_polls_half_the_time_or_is_given_up(first_takes, second_starts):
    queue, second = RenderQueue(clock := WatchedClock()), []
    began = clock.monotonic()

    def first_page():
        clock.was_read.clear()
        second.append(visitors.submit(queue.render, lambda: round(clock.monotonic() - began, 3)))
        assert clock.was_read.wait(TIMEOUT)
        clock.sleep(first_takes)

    with ThreadPoolExecutor(1) as visitors:
        queue.render(first_page)
    assert second[0].result() == second_starts
    asked_at = clock.monotonic()
    assert queue.render(clock.monotonic) == pytest.approx(asked_at, abs=0.001)  # With no queue, there is no pause.
