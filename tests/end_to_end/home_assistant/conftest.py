"""Tests against a real Home Assistant that shares a broker with them.

HA_URL, HA_TOKEN, HA_LOG, MQTT_HOST and MQTT_PORT say where it is. HA_RESTART and HA_STOP are commands
that restart and stop it. Its configuration includes automations.yaml, as a new installation's does.
"""

import json
import os
import re
import subprocess
import urllib.request
from datetime import UTC
from pathlib import Path
from types import SimpleNamespace

import pytest

from agent.homeassistant.api import HomeAssistant
from agent.periods import to_iso
from agent.settings import HomeAssistantSettings


class Home:
    def __init__(self):
        self.access = {"url": os.environ["HA_URL"], "token": os.environ["HA_TOKEN"]}
        # Its own base topic, so that a test finds nothing left over from an earlier run.
        self.base = f"site{os.urandom(3).hex()}"
        self.mqtt = {"host": os.environ["MQTT_HOST"], "port": int(os.environ["MQTT_PORT"]), "base_topic": self.base}

    def rest(self, path, body=None):
        headers = {"Authorization": f"Bearer {self.access['token']}"}
        request = urllib.request.Request(
            f"{self.access['url']}/api/{path}", body and json.dumps(body).encode(), headers
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
            return json.load(response)

    def call(self, command, **arguments):
        with HomeAssistant(HomeAssistantSettings(**self.access)) as api:
            return api.call(command, **arguments)

    def entities(self):
        """This test's, by their id without the domain and the base topic."""
        return {
            e["entity_id"].split(f".{self.base}_")[1]: e
            for e in self.rest("states")
            if f".{self.base}_" in e["entity_id"]
        }

    def states(self):
        return {name: entity["state"] for name, entity in self.entities().items()}

    def bars(self, statistic):
        """The change in each hour of a statistic, by the hour's start."""
        found = self.call(
            "recorder/statistics_during_period",
            statistic_ids=[statistic],
            start_time=to_iso(0, UTC),
            period="hour",
            types=["change"],
        )
        return {int(hour["start"]) // 1000: hour["change"] for hour in found.get(statistic, ())}

    def control(self, variable):
        if variable not in os.environ:
            pytest.skip(f"{variable} is not set")
        subprocess.run(os.environ[variable], shell=True, check=True, capture_output=True)


@pytest.fixture
def home():
    if "HA_URL" not in os.environ:
        pytest.skip("no Home Assistant: HA_URL is not set")
    log = Path(os.environ["HA_LOG"])
    start = log.stat().st_size
    yield Home()
    news = log.read_bytes()[start:].decode()
    assert not re.findall(
        r"(?m)^.*(?:WARNING|ERROR).*(?:mqtt|template|recorder\.statistics|helpers\.frame|sensor).*$", news
    )


@pytest.fixture
def broker(home):
    return SimpleNamespace(port=home.mqtt["port"])
