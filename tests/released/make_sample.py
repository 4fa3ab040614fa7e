"""Lets the `agent` on the path live through the plant's March: python -m tests.released.make_sample FORMAT FOLDER."""

import contextlib
import json
import shutil
import sqlite3
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

from agent.clock import Clock
from agent.config.load import load
from agent.service import Service
from agent.simulator.wire import Wire
from tests.released.plant import ALL_HOURS, METERS, ZONE, at, plant_config, simulated_meters, summary
from tests.support.mqtt import Broker, Listener
from tests.support.process import write_config
from tests.support.waiting import wait_for

# The agent runs only at these times, so the meters without an archive have gaps.
VISITS = ("03-01 00:00", "03-02 00:00", "03-15 00:00", "03-16 00:00", "03-31 00:00", "04-01 00:00")
SETTLING = 5  # seconds for the JSON files and the last acknowledgements
NO_BROKER = 1
AFTER_THE_TURN = 45  # seconds; the first release fetches no hour at once


class FrozenClock(Clock):
    def __init__(self, moment):
        super().__init__()
        self.moment = moment

    def now(self):
        return self.moment

    def is_trusted(self):
        return True


class RunningClock(FrozenClock):
    """A meter's clock is set on the turn of a minute, which a frozen clock never reaches."""

    def __init__(self, moment):
        super().__init__(moment - time.monotonic())

    def now(self):
        return self.moment + time.monotonic()


@contextlib.contextmanager
def running_agent(folder, broker_port, clock, simulated, /, **overrides):
    """Runs the agent on `folder`/state, with a line for each meter. A meter that is None has its adapter unplugged."""
    with contextlib.ExitStack() as stack:
        ports = {
            name: stack.enter_context(Wire([meter], is_paced=False)).port if meter else f"{folder}/unplugged-{name}"
            for name, meter in simulated.items()
        }
        path = write_config(folder, plant_config(ports) | overrides, broker_port)
        service = Service(load(path), clock)
        service.start()
        stack.callback(service.stop)
        yield path


def await_history(mqtt, names, moment):
    """Waits until the history of each of these meters has the last hour that is over."""
    hour = datetime.fromtimestamp(moment // 3600 * 3600, ZONE).isoformat()
    for name in names:
        mqtt.state(f"{name}/state", lambda state: state["history_until"] == hour)


def archived_hours(mqtt, name):
    """Every hour of the samples' time, as the `archive` command gives it."""
    mqtt.await_payload("agent/availability", b"online")
    mqtt.send(name, "archive", {"id": name} | ALL_HOURS)
    final = mqtt.final(name)
    assert final["status"] == "ok", final
    return [row for response in mqtt.responses(name) for row in (response.get("data") or {}).get("rows", ())]


def live(folder, broker, settings):
    for visit in VISITS:
        clock = FrozenClock(at(visit) + AFTER_THE_TURN)
        with (
            Listener(broker.port) as mqtt,
            running_agent(folder, broker.port, clock, simulated_meters(clock), **settings),
        ):
            await_history(mqtt, ("well", "sewer", "storm", "sump"), clock.now())
            time.sleep(SETTLING)


def correct_a_clock(folder, broker, settings):
    clock = RunningClock(at("04-01 00:20") - 3)
    well, settings = simulated_meters(clock)["well"], settings | {"clock": {"auto_sync": True}}
    well.drift = 200
    with running_agent(folder, broker.port, clock, simulated_meters(clock) | {"well": well}, **settings):
        wait_for(lambda: well.clock_writes, 90)
        time.sleep(1)


def leave_hours_unsent(folder, settings):
    clock = FrozenClock(at("04-01 03:00") + AFTER_THE_TURN)
    with running_agent(folder, NO_BROKER, clock, simulated_meters(clock), **settings):
        time.sleep(2 * SETTLING)


def leave_an_hour_unconfirmed(ledger_format, folder):
    """Calls the code that notes it, since only an MQTT 3.1.1 broker with an access list would bring that about."""
    settings = load(folder / "config.toml")
    if ledger_format == 3:  # That release had other names.
        from agent.history.books import Unsent
        from agent.history.unconfirmed import Unconfirmed
        from agent.notebook import Notebook

        unconfirmed = Unconfirmed(None, Notebook.of(settings, "unconfirmed"))
    else:
        from agent.history.store.books import Unsent
        from agent.mqtt.history_feed import _Unconfirmed
        from agent.util.files import StateFile

        unconfirmed = _Unconfirmed(None, StateFile(settings.state_path("unconfirmed.json")))
    unconfirmed.add("storm", [Unsent(0, int(at("03-31 23:00")), 1, was_sent=True)])


@contextlib.contextmanager
def listening_to_the_ledger(folder):
    with (
        Broker(folder) as broker,
        Listener(broker.port) as mqtt,
        running_agent(folder, broker.port, FrozenClock(at("04-01 03:20")), dict.fromkeys(METERS)),
    ):
        time.sleep(SETTLING)
        yield mqtt


def hours_of_format_1(folder):
    """The first release's `archive` needs the meter, so it is made to send all its hours again."""
    with contextlib.closing(sqlite3.connect(next(folder.glob("state/*.sqlite3")))) as ledger, ledger:
        ledger.execute("UPDATE series SET delivered = ?", [int(at("03-01 00:00"))])
    with listening_to_the_ledger(folder) as mqtt:
        return {name: mqtt.history(name) for name in METERS}


def read_back(ledger_format, folder):
    """What the release itself finds in its ledger, with no meter to ask."""
    with listening_to_the_ledger(folder) as mqtt:
        hours = ledger_format > 1 and {name: archived_hours(mqtt, name) for name in METERS}
    hours = hours or hours_of_format_1(folder)
    return {
        name: {
            "hours": summary(hours[name]),
            "unsent": [[row["end"], row["channel"]] for row in mqtt.history(name)],
            "untold": mqtt.states(f"{name}/incident"),
        }
        for name in METERS
    }


def main(ledger_format, sample):
    settings = {"incidents": {"after": 0}, "reports": {"monthly": True}} if ledger_format >= 3 else {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with Broker(folder) as broker:
            live(folder, broker, settings)
            correct_a_clock(folder, broker, settings)
        leave_hours_unsent(folder, settings)
        if ledger_format >= 3:
            leave_an_hour_unconfirmed(ledger_format, folder)
        shutil.copytree(folder / "state", sample / "state", ignore=shutil.ignore_patterns("*.reports"))
        (sample / "contents.json").write_text(json.dumps(read_back(ledger_format, folder), indent=1) + "\n")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
