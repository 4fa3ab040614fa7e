"""Commands as a subscriber sends them: refusals, parts, the queue, repeats and unexpected errors."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from agent.bus.bus import Priority
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import dcon, echo, us800, us800_4
from tests.support.consumers import BASE
from tests.support.waiting import TIMEOUT, wait_for

LONG = {"period": "hour", "last": 2000}
BAD_REQUESTS = [
    ("well", "read", b"{broken", "not valid JSON"),
    ("well", "read", b"\xff\xfe", "not valid JSON"),
    ("well", "read", b"[" * 60000, "not valid JSON"),
    ("well", "read", b'{"id":NaN}', "not valid JSON"),
    ("well", "read", b"[1]", "JSON object"),
    ("well", "read", b" " * 65537, "64 KiB"),
    ("well", "read", {"id": ["x"]}, "id must be"),
    ("well", "read", {"id": "\ud800", "channel": 1}, "channel: unknown key"),
    ("well", "reed", {}, 'Did you mean "read"'),
    ("wel", "read", {}, 'Did you mean "well"'),
    ("well", "archive", {"last": 1}, "period: is missing"),
    ("well", "archive", {"period": "week", "last": 1}, "'hour', 'day' or 'month'"),
    ("well", "archive", {"period": "day"}, "either `from`"),
    ("well", "archive", {"period": "day", "last": 1, "from": "2026-01-01"}, "either `from`"),
    ("well", "archive", {"period": "day", "last": 0}, "last:"),
    ("well", "archive", {"period": "day", "last": True}, "last:"),
    ("well", "archive", {"period": "day", "from": "2026-02-30"}, "there is no 2026-02-30"),
    ("well", "archive", {"period": "day", "from": "01/02/2026"}, "write a time as"),
    ("well", "archive", {"period": "day", "from": "2026-10-25 02:30"}, "ambiguous"),
    ("well", "archive", {"period": "day", "from": "29.03.2026 02:30"}, "skips"),
    ("well", "archive", {"period": "day", "from": "2026-02-01", "to": "2026-01-01"}, "reversed"),
    ("well", "archive", {"period": "day", "last": 1, "channels": [2]}, "no channel 2"),
    ("well", "archive", {"period": "day", "last": 1, "fields": ["level"]}, "no field level"),
    ("well", "archive", {"period": "day", "last": 1, "fields": ["\ud800"]}, "surrogate"),
    ("well", "archive", {"period": "\udfff", "last": 1}, "surrogate"),
    ("well", "read", {"\ud800": 1}, "surrogate"),
    ("well", "set_clock", {"time": {"\ud800": 1}}, "surrogate"),
    ("well", "cancel", {"target": "\ud800"}, "surrogate"),
    ("well", "parameters", {"numbers": [59]}, "no parameter 59"),
    ("well", "set_clock", {"force": "yes"}, "force:"),
    ("well", "cancel", {"target": "nobody"}, "no request with this id"),
]


class Subscriber:
    """Sends commands to a site without waiting for them, and looks up what has come back."""

    def __init__(self, site, line):
        self.site, self.line = site, line

    def send(self, name, body, meter="well"):
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.site.connection.receive(f"{BASE}/{meter}/command/{name}", payload)

    def received(self, topic):
        return [json.loads(payload) for payload in self.site.consumers.published.get(f"{BASE}/{topic}", ())]

    def responses(self, name, request_id):
        return [own for own in self.received(f"well/response/{name}") if own.get("id") == request_id]

    def final(self, name, request_id):
        return wait_for(lambda: [r for r in self.responses(name, request_id) if r["status"] in ("ok", "error")])[-1]

    def ask(self, name, **body):
        return self.site.ask(name, "well", **body)


@pytest.fixture
def well(wire, site):
    """A subscriber of an agent whose US800-4 has been polled, so that all further traffic is the commands'."""
    line = wire(SimulatedUs8004(pipes=[Pipe(10, 5)], clock=MovableClock()), baud=115200)
    running = site(line, meters={"well": us800_4()}, timezone="Europe/Berlin")
    line.heard.clear()
    return Subscriber(running, line)


@pytest.fixture
def slow_reader(well):
    """Holds each download at its first part, with the bus free, until `catches_up` is set."""
    consumers, take = well.site.consumers, well.site.consumers.take
    well.is_behind, well.catches_up = threading.Event(), threading.Event()

    def take_slowly(topic, payload):
        if b'"partial"' in payload:
            well.is_behind.set()
            assert well.catches_up.wait(TIMEOUT)
        take(topic, payload)

    consumers.take = take_slowly
    yield well
    well.catches_up.set()
    well.site.stop()


def test_each_bad_request_gets_one_error_that_names_the_cause_and_touches_no_meter(well):
    for meter, name, body, cause in BAD_REQUESTS:
        before = len(well.received(f"{meter}/response/{name}"))
        well.send(name, body, meter)
        (response,) = well.received(f"{meter}/response/{name}")[before:]
        assert response["error"]["code"] == "bad_request"
        assert cause in response["error"]["message"]
    well.site.stop()  # This waits for any command that runs.
    assert well.site.consumers.responses.qsize() == len(BAD_REQUESTS)
    assert not well.line.heard


def test_an_empty_payload_reads_and_the_outcome_is_retained(well):
    well.send("read", b"")
    response = well.final("read", None)
    channel = {"channel": 1, **well.site.consumers.state("well/1/state")}
    assert response == {"status": "ok", "data": {"channels": [channel]}}
    assert well.site.consumers.state("well/last_command")["command"] == "read"


def test_what_a_meter_lacks_is_unsupported_and_says_why(wire, site):
    meters = {"a": us800(2), "b": dcon(3), "c": echo(4), "d": us800_4(5)}
    running = site(wire(SimulatedUs800(pipes=[]), SimulatedEcho(pipes=[])), meters=meters, steps=False)
    for meter, name, why in [
        ("a", "read_clock", "documents none"),
        ("b", "set_clock", "parameter 008"),
        ("b", "parameters", "parameter 008"),
        ("c", "set_clock", "keypad"),
        ("d", "interruptions", "powered_time"),
    ]:
        error = running.ask(name, meter)["error"]
        assert error["code"] == "unsupported"
        assert why in error["message"]


def test_silence_is_no_reply_after_all_attempts(well):
    well.line.meters[0].is_dead = True
    error = well.ask("read_clock")["error"]
    assert error == {"code": "no_reply", "message": f"well did not answer in 5 attempts on {well.line.port}"}


def test_rows_stream_in_parts_with_progress(well):
    well.send("archive", {"id": 7, "period": "hour", "last": 300, "fields": ["total"]})
    assert well.final("archive", 7)["status"] == "ok"
    accepted, *parts, final = well.responses("archive", 7)
    assert (accepted, {part["status"] for part in parts}) == ({"id": 7, "status": "accepted"}, {"partial"})
    assert all(0 < earlier["data"]["progress"] <= later["data"]["progress"] <= 1 for earlier, later in pairwise(parts))
    ends = [row["end"] for response in (*parts, final) for row in response["data"]["rows"]]
    assert len(set(ends)) == len(ends) == 300


def test_a_download_holds_up_no_poll_by_more_than_one_exchange(wire, site):
    line = wire(*(SimulatedUs8004(address=address, pipes=[Pipe(5)], clock=MovableClock()) for address in (1, 2)))
    running = site(line, meters={"well": us800_4(), "other": us800_4(2)})
    line.heard.clear()
    answer, is_under_way = line.meters[0].answer, threading.Event()

    def answer_the_20th_once_a_poll_waits(request):
        if len(line.heard) == 20:
            is_under_way.set()
            wait_for(lambda: running.meter.bus.lock.is_wanted(Priority.POLL))
        return answer(request)

    line.meters[0].answer = answer_the_20th_once_a_poll_waits
    with ThreadPoolExecutor() as subscriber:
        download = subscriber.submit(running.ask, "archive", "well", period="hour", last=50)
        assert is_under_way.wait(TIMEOUT)
        running.poll()
        assert len(download.result()["data"]["rows"]) == 50
    is_archive_request = [frame.request[0] == 0x23 and frame.request[2] > 10 for frame in line.heard]
    end_of_the_sweep = [frame.request[:4] for frame in line.heard].index(b"\2\3\2\x40")
    assert is_archive_request[19]
    assert not any(is_archive_request[20:end_of_the_sweep])
    assert any(is_archive_request[end_of_the_sweep:])


def test_past_16_waiting_it_is_busy_and_cancel_ends_the_waiting_and_the_running(slow_reader):
    well = slow_reader
    for number in range(18):
        well.send("archive", {"id": number, **LONG})
    assert well.final("archive", 17)["error"]["code"] == "busy"
    assert well.is_behind.wait(TIMEOUT)
    for number in reversed(range(17)):
        assert well.ask("cancel", target=number)["status"] == "ok"
    well.catches_up.set()
    assert {well.final("archive", number)["error"]["code"] for number in range(17)} == {"cancelled"}
    assert well.ask("read")["status"] == "ok"
    assert all(sum(r["status"] == "error" for r in well.responses("archive", number)) == 1 for number in range(18))


def test_a_download_holds_up_no_read_and_a_cancelled_wait_shows_as_the_last_command(slow_reader):
    well = slow_reader
    for name in ("running", "waiting"):
        well.send("archive", {"id": name, **LONG})
    assert well.is_behind.wait(TIMEOUT)
    assert well.ask("read")["status"] == "ok"
    assert well.ask("cancel", target="waiting")["status"] == "ok"
    last = well.site.consumers.state("well/last_command")
    assert (last["command"], last["status"]) == ("archive", "error")
    assert well.ask("cancel", target="running")["status"] == "ok"


def test_a_repeated_id_is_answered_but_runs_once_until_ten_seconds_have_passed(well):
    def send(*numbers):
        """Return the final response, and how often parameter 7 has been read by then."""
        well.send("parameters", {"id": "same", "numbers": numbers})
        wait_for(lambda: well.responses("parameters", "same")[-1]["status"] == "ok")
        return well.final("parameters", "same"), sum(heard.request[2:4] == b"\5\7" for heard in well.line.heard)

    first, runs = send(7)
    assert runs == 1
    well.site.skip(9.9)
    assert send(7) == (first, 1)
    assert [response["status"] for response in well.responses("parameters", "same")] == ["accepted", "ok", "ok"]
    well.site.skip(0.2)
    assert send(7) == (first, 2)
    assert send(7, 8)[1] == 3


def test_an_unexpected_error_is_internal_is_logged_once_and_stops_nothing_else(well, caplog):
    running = well.site
    running.meter.driver.read_parameters = lambda link, numbers: 1 / 0
    caplog.clear()
    for _ in range(3):
        error = well.ask("parameters")["error"]
        assert (error["code"], "ZeroDivisionError" in error["message"]) == ("internal", True)
    assert [(record.levelname, record.exc_info[0]) for record in caplog.records] == [("ERROR", ZeroDivisionError)]

    assert well.ask("read")["status"] == "ok"
    readings = len(well.received("well/1/state"))
    running.step(60)
    assert len(well.received("well/1/state")) > readings
    del running.meter.driver.read_parameters
    assert well.ask("parameters", numbers=[7])["status"] == "ok"
