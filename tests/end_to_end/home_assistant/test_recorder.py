"""How many rows the agent adds to the recorder. HA_MEASURE_SECONDS makes it a measurement, printed with -s."""

import json
import os
import time
from collections import Counter
from datetime import UTC
from urllib.parse import urlencode

import pytest

from agent.periods import DAY, to_iso
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, us800_4
from tests.support.mqtt import Listener
from tests.support.waiting import wait_for


def rows_since(home, start):
    names = {entity["entity_id"]: name for name, entity in home.entities().items()}
    query = urlencode({"filter_entity_id": ",".join(names), "significant_changes_only": 0, "skip_initial_state": 1})
    histories = home.rest(f"history/period/{to_iso(start, UTC)}?{query}")
    return Counter(names[row["entity_id"]] for history in histories for row in history)


@pytest.fixture
def idle(home, real_wire, agent):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(0) for _ in range(4)]), baud=9600)
    agent(config(line, {"well": us800_4(1, [1, 2, 3, 4])}, interval=10, mqtt=home.mqtt, bus={"timeout": None}))
    wait_for(lambda: home.states().get("well_4_signal") == "100" and home.states()["well_clock_drift"] == "0")


def test_an_hour_of_restless_diagnostics_adds_few_rows(home, idle):
    start = int(time.time()) + 1
    wait_for(lambda: time.time() > start)
    with Listener(home.mqtt["port"]) as mqtt:
        for poll in range(361):
            state = {"flow": 0, "volume": poll // 360, "run_time": poll / 360, "signal": 95 - poll % 3, "problem": 0}
            sent = mqtt.client.publish(f"{home.base}/well/1/state", json.dumps(state), qos=1)
        sent.wait_for_publish()
    wait_for(lambda: rows_since(home, start)["well_1_volume"] >= 2)
    rows = rows_since(home, start)
    assert 10 <= rows["well_1_run_time"] <= 14
    assert rows["well_1_signal"] == 0


@pytest.mark.skipif("HA_MEASURE_SECONDS" not in os.environ, reason="HA_MEASURE_SECONDS is not set")
def test_an_idle_meter_adds_under_3000_rows_a_day(home, idle):
    time.sleep(30)  # the first value of each entity
    start, seconds = int(time.time()), int(os.environ["HA_MEASURE_SECONDS"])
    time.sleep(seconds)
    rows = rows_since(home, start)
    print(f"{rows.total()} rows in {seconds} s, or {rows.total() * DAY // seconds} a day: {dict(rows)}")
    assert 0 < rows.total() * DAY / seconds < 3000
