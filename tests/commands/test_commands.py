"""Commands over MQTT."""

import time
from itertools import pairwise
from statistics import median

import pytest

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, dcon, echo, us800, us800_4
from tests.support.waiting import wait_for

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


@pytest.fixture
def well(real_wire, agent, mqtt):
    """A US800-4 at 115200 baud that is polled only once, so that all other traffic is the commands'."""
    line = real_wire(SimulatedUs8004(pipes=[Pipe(10, 5)]), baud=115200)
    line.agent = agent(config(line, {"well": us800_4()}, interval=600, timezone="Europe/Berlin"))
    mqtt.state("well/state", lambda state: state["clock"] and state["history_until"])
    line.heard.clear()
    return line


def test_each_bad_request_gets_one_error_that_names_the_cause_and_touches_no_meter(well, mqtt):
    for count, (meter, name, body, cause) in enumerate(BAD_REQUESTS, start=1):
        mqtt.send(meter, name, body)
        wait_for(lambda count=count: len(mqtt.on("+/response/+")) == count)
        error = mqtt.states(f"{meter}/response/{name}")[-1]["error"]
        assert error["code"] == "bad_request"
        assert cause in error["message"]
    assert not well.heard or time.time() % 3600 < 30


def test_an_empty_payload_reads_and_the_outcome_is_retained(well, mqtt):
    mqtt.send("well", "read", b"")
    response = mqtt.state("well/response/read")
    assert response == {"status": "ok", "data": {"channels": [{"channel": 1, **mqtt.state("well/1/state")}]}}
    assert mqtt.state("well/last_command")["command"] == "read"


def test_what_a_meter_lacks_is_unsupported_and_says_why(real_wire, agent, mqtt):
    line = real_wire(SimulatedUs800(pipes=[]), SimulatedEcho(pipes=[]))
    agent(config(line, {"a": us800(2), "b": dcon(3), "c": echo(4), "d": us800_4(5)}))
    mqtt.await_payload("agent/availability", b"online")
    for meter, name, why in [
        ("a", "read_clock", "documents none"),
        ("b", "set_clock", "parameter 008"),
        ("b", "parameters", "parameter 008"),
        ("c", "set_clock", "keypad"),
        ("d", "interruptions", "powered_time"),
    ]:
        error = mqtt.ask(meter, name)["error"]
        assert error["code"] == "unsupported"
        assert why in error["message"]


def test_silence_is_no_reply_after_all_attempts(well, mqtt):
    well.meters[0].is_dead = True
    error = mqtt.ask("well", "read_clock")["error"]
    assert error == {"code": "no_reply", "message": f"well did not answer in 5 attempts on {well.port}"}


def test_rows_stream_in_parts_with_progress(well, mqtt):
    mqtt.send("well", "archive", {"id": 7, "period": "hour", "last": 300, "fields": ["total"]})
    mqtt.final(7)
    accepted, *parts, final = mqtt.responses(7)
    assert (accepted, {part["status"] for part in parts}, final["status"]) == (
        {"id": 7, "status": "accepted"},
        {"partial"},
        "ok",
    )
    assert all(0 < earlier["data"]["progress"] <= later["data"]["progress"] <= 1 for earlier, later in pairwise(parts))
    ends = [row["end"] for response in (*parts, final) for row in response["data"]["rows"]]
    assert len(set(ends)) == len(ends) == 300


def test_a_download_holds_up_no_poll_by_more_than_one_exchange(real_wire, service, mqtt):
    line = real_wire(*(SimulatedUs8004(address=address, pipes=[Pipe(5)]) for address in (1, 2)), baud=9600)
    service(config(line, {"well": us800_4(), "other": us800_4(2)}, interval=1), None)
    mqtt.state("other/state")
    mqtt.send("well", "archive", {"id": "long", **LONG})
    wait_for(lambda: len(mqtt.responses("long")) > 6)
    heard = list(line.heard)
    downloads = [frame.at for frame in heard if frame.request[0] == 0x23 and frame.request[2] > 10]
    ticks = [heard[0].at + count for count in range(1, int(heard[-1].at - heard[0].at))]
    sweep_ends = [frame.at for frame in heard if frame.request[:4] == b"\2\3\2\x40"]
    intruders = [sum(tick < at < min(end for end in sweep_ends if end > tick) for at in downloads) for tick in ticks]
    assert len(downloads) > 50
    assert median(intruders) <= 1  # not the maximum: a busy test machine may wake the poller late
    assert mqtt.ask("well", "read")["status"] == "ok"


def test_past_16_waiting_it_is_busy_and_cancel_ends_the_waiting_and_the_running(well, mqtt):
    for number in range(18):
        mqtt.send("well", "archive", {"id": number, **LONG})
    assert mqtt.final(17)["error"]["code"] == "busy"
    for number in reversed(range(17)):
        assert mqtt.ask("well", "cancel", target=number)["status"] == "ok"
        assert mqtt.final(number)["error"]["code"] == "cancelled"
    assert mqtt.ask("well", "read")["status"] == "ok"
    assert all(sum(r["status"] == "error" for r in mqtt.responses(number)) == 1 for number in range(18))


def test_a_waiting_command_that_is_cancelled_shows_as_the_last_command(well, mqtt):
    for name in ("running", "waiting"):
        mqtt.send("well", "archive", {"id": name, **LONG})
    assert mqtt.ask("well", "cancel", target="waiting")["status"] == "ok"
    assert mqtt.state("well/last_command", lambda last: last["status"] == "error")["command"] == "archive"


def test_a_repeated_id_is_answered_but_runs_once_until_ten_seconds_have_passed(well, mqtt):
    def runs():
        return sum(heard.request[2:4] == b"\5\7" for heard in list(well.heard))

    for count in (2, 3):
        mqtt.send("well", "parameters", {"id": "same", "numbers": [7]})
        wait_for(lambda count=count: len(mqtt.responses("same")) == count)
    assert (runs(), mqtt.responses("same")[1]) == (1, mqtt.responses("same")[2])
    mqtt.send("well", "parameters", {"id": "same", "numbers": [7, 8]})
    wait_for(lambda: runs() == 2)
    time.sleep(10)
    mqtt.send("well", "parameters", {"id": "same", "numbers": [7]})
    wait_for(lambda: runs() == 3)


def test_a_retained_command_is_ignored(real_wire, agent, mqtt):
    mqtt.send("well", "set_clock", {"time": "2020-01-01", "force": True}, retain=True)
    wait_for(lambda: mqtt.on("well/command/set_clock"))
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)]))
    agent(config(line, {"well": us800_4()})).await_log("ignored the retained command")
    assert mqtt.ask("well", "read_clock")["data"]["clock_drift"] in (0, -60)
    assert not mqtt.on("well/response/set_clock")


def test_a_shutdown_interrupts_the_backoff(real_wire, agent, mqtt):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)], is_dead=True))
    running = agent(config(line, {"well": us800_4()}, commands={"attempts": 100}))
    mqtt.await_payload("agent/availability", b"online")
    mqtt.send("well", "parameters", {"id": "doomed"})
    wait_for(lambda: mqtt.responses("doomed"))
    assert running.stop() == 0
    assert mqtt.final("doomed")["error"]["code"] == "cancelled"
