"""All that the fixed plant shows to people and programs is as it was recorded in `output/`."""

import contextlib
import difflib
import io
import json
import logging
import os
import re
import shutil
import sqlite3
import zlib
from pathlib import Path

import openpyxl
import pytest

from agent import __version__
from agent.cli.main import main
from agent.clock import Clock
from agent.mqtt.client.connection import Connection
from agent.service import Service
from agent.util.worker import Worker
from tests.released.in_memory import wired_plant
from tests.released.plant import METERS, NOW, copy_sample, simulated_meters
from tests.support.clocks import MovableClock
from tests.support.mqtt import BASE
from tests.support.visitor import ServerlessPages

OUTPUT = Path(__file__).with_name("output")
IS_RECORDING = bool(os.environ.get("RECORD_OUTPUT"))
LIFE = 20  # seconds of the agent's own time, in which it has caught up with every meter
POWER_LOSS = "--period hour --from 2024-03-12T08:00 --to 2024-03-12T15:00"
RESET = "--period day --from 2024-03-19 --to 2024-03-22"
MARCH = "--period month --month 2024-03"
ARCHIVES = (
    f"well {POWER_LOSS} --channels 1",
    f"well {RESET}",
    f"well {MARCH}",
    "heating --period day --from 2024-03-01 --to 2024-03-04",
    "boiler --period hour --from 2024-03-31T23:00 --to 2024-04-01T03:00",
    f"boiler {MARCH}",
)
# Each ЭХО is shown in one form only.
ECHO_ARCHIVES = {
    "table": f"storm {POWER_LOSS}",
    "json": "sewer --period day --from 2024-03-14 --to 2024-03-17",
    "csv": "sump --period hour --from 2024-03-31T00:00 --to 2024-03-31T05:00",
}

# By language, the commands whose output is recorded. The ending of an `--output` picks the report's form.
COMMANDS = {
    "en": {
        **{
            f"archive-{form}.txt": [f"archive {arguments} --format {form}" for arguments in (*ARCHIVES, echo)]
            for form, echo in ECHO_ARCHIVES.items()
        },
        "archive-excel.txt": [f"archive well {RESET} --excel"],
        "report-terminal.txt": [
            *(f"report {name} --month 2024-03" for name in METERS),
            "report storm --from 2024-03-12 --to 2024-03-12 --period hour",
        ],
        "report-csv.txt": [f"report {name} --month 2024-03 --output report.csv" for name in ("well", "sump")],
        "report-html.txt": ["report sewer --month 2024-03 --output report.html"],
        "report-xlsx.txt": ["report well --month 2024-03 --output report.xlsx"],
    },
    "ru": {
        "archive-table.txt": [f"archive well {POWER_LOSS} --channels 1"],
        "report-terminal.txt": ["report well --month 2024-03 --channels 2", "report heating --month 2024-03"],
        **{
            f"report-{form}.txt": [f"report well --from 2024-03-12 --to 2024-03-13 --channels 1 --output report.{form}"]
            for form in ("csv", "html", "xlsx")
        },
    },
}
PAGES = {
    "en": {
        "page-front.html": "/",
        "page-hours.html": "/meters/storm?period=hour&at=2024-03-12",
        "page-days.html": "/meters/sewer?period=day&at=2024-03-01",
        "page-months.html": "/meters/well?period=month&at=2024-03-01",
    },
    "ru": {"page-front.html": "/", "page-months.html": "/meters/heating?period=month&at=2024-03-01"},
}
PLANTS = {"en": list(METERS), "ru": ["well", "heating"]}


def as_line(value):
    return json.dumps(value, ensure_ascii=False)


def cells(workbook):
    """Each row's values, with the number formats that show them."""
    for sheet in openpyxl.load_workbook(io.BytesIO(workbook)):
        yield f"[{sheet.title}]"
        for row in sheet.iter_rows():
            shown = [
                f"{cell.coordinate} {cell.value}" + f" ({cell.number_format})" * (cell.data_type != "s")
                for cell in row
                if cell.value is not None
            ]
            yield " | ".join(shown)


def run(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as stdout, contextlib.redirect_stderr(io.StringIO()) as stderr:
        status = main(arguments)
    return status, stdout.getvalue(), stderr.getvalue()


def transcript(command, config):
    """The command line, its status and all that it printed or wrote."""
    arguments = command.split()
    if is_written := "--output" in arguments:
        arguments[-1] = str(config.with_name(arguments[-1]))
    status, printed, notes = run([*arguments, "--config", str(config)])
    if is_written and status == 0:
        content = Path(arguments[-1]).read_bytes()
        printed = "\n".join(cells(content)) + "\n" if command.endswith(".xlsx") else content.decode()
    text = f"$ {command}\n{printed}{notes}[status {status}]\n\n".replace(f"{config.parent}/", "")
    # The command line has the host's calendar, so the day on which a report is made varies.
    return re.sub(r"(Made on|Сформировано) [\d.:\- ]+\d", r"\1 <today>", text).replace("\r", "␍")


def topics(mqtt, names):
    """The last word of each topic, and of each hour and incident, since only the way there depends on timing."""
    last = {message.topic: message.payload.decode() for message in mqtt.messages[:]}
    discovery = []
    for topic in sorted(topic for topic in last if topic.startswith("homeassistant/") and last[topic]):
        device = json.loads(last[topic])
        entities = device.pop("components")
        discovery += [f"{topic} {as_line(device)}", *(f"  {key} {as_line(own)}" for key, own in entities.items())]
    states = [
        f"{topic} {last[topic]}"
        for topic in sorted(last)
        if re.fullmatch(rf"{BASE}/\w+/(\d/state|state|availability|incidents)", topic)
    ]
    history, incidents = [], []
    for name in names:
        hours = {(row["end"], row["channel"]): row for row in mqtt.history(name)}
        history += [f"{name} {as_line(hours[key])}" for key in sorted(hours)]
        incidents += sorted({f"{name} {as_line(incident)}" for incident in mqtt.states(f"{name}/incident")})
    files = {"discovery.txt": discovery, "states.txt": states, "history.txt": history, "incidents.txt": incidents}
    texts = {name: "\n".join(lines) + "\n" for name, lines in files.items()}
    texts["states.txt"] = re.sub(r'("(?:load|exchanges)": ?)[\d.]+', r"\1<varies>", texts["states.txt"])
    return texts


def pages(visitor, language):
    texts = {name: visitor.get(path).body.decode() for name, path in PAGES[language].items()}
    varying = r'(?<=<span class="age">)[^<]+|/memory-[\d-]+'
    texts = {name: re.sub(varying, "<varies>", text) for name, text in texts.items()}
    return texts | {"api-meters.json": visitor.get("/api/meters").body.decode() + "\n"}


def bookings(mqtt, state):
    """The fields of a booking in their order, as `report_data` sends them, and the names that the ledger stores."""
    times = {"from": "2024-03-31T22:00", "to": "2024-04-01T00:00"}
    lines = []
    for name in ("well", "sump"):
        mqtt.send(
            name, "report_data", {"id": name, "period": "hour"} | times | {f"lacking_{k}": times[k] for k in times}
        )
        lines += map(as_line, mqtt.final(name)["data"]["rows"])
    with contextlib.closing(sqlite3.connect(next(state.glob("*.sqlite3")))) as ledger:
        for table in ("observations", "bookings"):
            stored = [json.loads(zlib.decompress(data)) for (data,) in ledger.execute(f"SELECT data FROM {table}")]
            fields = {field for page in stored for part in ("same", "steps", "plain") for field in page[part]}
            lines.append(f"{table}: {' '.join(sorted(fields))}")
    return {"bookings.txt": "\n".join(lines) + "\n"}


def without_version(texts):
    return {name: re.sub(rf"(?<![\d.]){re.escape(__version__)}\b", "<version>", text) for name, text in texts.items()}


def differences(recorded, texts):
    lines = []
    for name, text in texts.items():
        before = recorded.get(name, "")
        lines += list(difflib.unified_diff(before.split("\n"), text.split("\n"), name, name, n=0, lineterm=""))[:30]
    return lines


class FrozenClock(MovableClock):
    """Its calendar stands still at the plant's `NOW`, so that no output depends on how long anything takes."""

    def now(self):
        return NOW


def live(stack, settings, clock, open_port, mqtt):
    """Start the agent, and run its jobs by hand until it has caught up and the listener has heard all of it.

    Only the broker's connection has a thread and real time, so the output is the same at any speed of the machine.
    Afterwards the agent answers commands.
    """
    connection = Connection(settings.mqtt, Clock())
    service = Service(settings, clock, open_port=open_port, connection=connection)
    networking = Worker("broker", connection.run, Clock(), service.troubles)
    stack.callback(service.stop)
    stack.callback(networking.stop)
    networking.start()
    mqtt.await_payload("agent/availability", b"online")

    workers, end = [worker for worker in service.workers if worker.name != networking.name], clock.monotonic() + LIFE
    while (worker := min(workers, key=lambda own: own.due_at)).due_at <= end:
        clock.sleep(max(0.0, worker.due_at - clock.monotonic()))
        worker.run_once()

    # A state at QoS 0 may overtake an older one at QoS 1. So once all have arrived, the latest are sent again.
    for round_number in (b"1", b"2"):
        connection.resend()
        connection.retain(f"{BASE}/all-sent", round_number, must_verify=True)
        mqtt.await_payload("all-sent", round_number)


@pytest.fixture
def output_of_the_plant(stack, tmp_path, broker, mqtt, monkeypatch, caplog):
    """Runs the agent on the sample of format 3, and gives each file's text."""
    caplog.set_level(logging.INFO, "agent")

    def run_in(language):
        state, clock, names = copy_sample(3, tmp_path), FrozenClock(), PLANTS[language]
        (state / f"{BASE}.discovery.json").unlink()  # The meters that a plant leaves out would be announced once more.
        simulated = {name: meter for name, meter in simulated_meters(clock).items() if name in names}
        options = {"language": language, "reports": {"organisation": "Waterworks"}, "web": {"listen": 8080}}
        config, settings, open_port = wired_plant(tmp_path, simulated, broker.port, **options)
        site = ServerlessPages(monkeypatch)
        live(stack, settings, clock, open_port, mqtt)
        texts = topics(mqtt, names) | pages(site.visitor(), language)
        for name, commands in COMMANDS[language].items():
            texts[name] = "".join(transcript(command, config) for command in commands)
        return without_version(texts) | (bookings(mqtt, state) if language == "en" else {})

    return run_in


@pytest.mark.parametrize("language", PLANTS)
def test_the_output_is_as_recorded(language, output_of_the_plant):
    folder, texts = OUTPUT / language, output_of_the_plant(language)
    if IS_RECORDING:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for name, text in texts.items():
            (folder / name).write_text(text, encoding="utf-8")
        pytest.skip("recorded anew")
    recorded = {file.name: file.read_text(encoding="utf-8") for file in folder.iterdir()}
    if found := differences(recorded, dict.fromkeys(recorded, "") | texts):
        pytest.fail("\n".join(["The output has changed. If that is meant, run with RECORD_OUTPUT=1.", *found]), False)
