"""The installed `run` between pseudo-terminals and a broker, and the commands that go through it."""

import contextlib
import importlib.util
import json
import socket
import sys
from pathlib import Path

from agent.simulator.broker import free_port
from agent.simulator.echo import SimulatedEcho
from agent.simulator.ends import Gateway, Terminal
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, dcon, echo, us800, us800_4
from tests.support.mqtt import Listener
from tests.support.process import Agent, run_command, write_config
from tests.support.scripted import still
from tests.support.visitor import Visitor
from tests.support.waiting import TIMEOUT, wait_for

# What `run` has no use for with a plain configuration. Each would cost memory.
OPTIONAL_MODULES = (
    *("agent.web", "waitress", "agent.reports"),
    *("agent.homeassistant.statistics", "agent.homeassistant.api", "websocket"),
    *("agent.cli.scan", "agent.cli.setup", "agent.commands.verify", "agent.simulator", "amqtt"),
    *("agent.bus.modems.dial_in", "agent.bus.modems.listener", "agent.bus.modems.greeting"),
    *("agent.bus.ports.rfc2217", "pydantic_settings"),
)


def make_well(**more):
    return SimulatedUs8004(pipes=[Pipe(10, 8)], **more)


def without_time(state):
    return {key: value for key, value in state.items() if key not in ("time", "run_time")}


def python(script):
    """The command that runs the agent from a script."""
    return sys.executable, "-c", f"import sys\nfrom agent.cli.main import main\n{script}"


def test_every_model_and_protocol_on_two_buses(real_wire, agent, mqtt, broker):
    shared = real_wire(
        SimulatedUs8004(pipes=[Pipe(1), still(-61)]),
        SimulatedUs800(address=0, pipes=[Pipe(1), still(609)], swaps_crc=True),
        SimulatedUs8004(address=15, pipes=[still(1_234_567)], dcon=True),
        SimulatedEcho(address=4, pipes=[Pipe(100)], over_modbus=True, is_level_meter=True, tank_area=10),
        baud=9600,
    )
    alone = real_wire(SimulatedEcho(pipes=[still(280064, 0.1)]), baud=9600)
    meters = {"a": us800_4(1, [2]), "b": us800(0, [2], 0.01), "c": dcon(15), "d": echo(4)}
    settings = config(shared, {key: meter | {"bus": "line"} for key, meter in meters.items()}, interval=5)
    settings["buses"]["own"] = {"port": alone.port, "timeout": 10}
    settings["meters"]["e"] = echo(bus="own", timezone="Asia/Kolkata")
    running = agent(settings)

    healthy = {"problem": False, "fault_code": 0, "fault": "none"}
    assert without_time(mqtt.state("a/2/state")) == {"flow": 0, "volume": -0.061, "signal": 100, "problem": False}
    assert without_time(mqtt.state("b/2/state")) == {"flow": 0, "volume": 6.09, "problem": False}
    assert without_time(mqtt.state("c/1/state")) == {"flow": 0, "volume": 1234.567}
    assert without_time(mqtt.state("d/1/state")) == {"level": 2, "stored_volume": 20, **healthy}
    assert without_time(mqtt.state("e/1/state")) == {"flow": 0, "volume": 28006.4, "level": 0, **healthy}
    assert b'"volume":28006.4,' in mqtt.on("e/1/state")[0].payload
    assert mqtt.state("e/1/state")["time"].endswith("+05:30")
    sewer = mqtt.state("e/state", lambda state: state["max_flow"])
    assert [sewer[key] for key in ("model", "serial", "firmware", "max_flow")] == ["ЭХО-Р", "4711", "3.1", 180]
    assert mqtt.state("a/state", lambda state: state["clock"])["serial"] == "123456"
    assert not {"serial", "clock", "powered_time"} & mqtt.state("b/state").keys()
    assert mqtt.state("agent/state")["buses"].keys() == {"line", "own"}

    assert running.stop() == 0
    with Listener(broker.port) as latecomer:
        for owner in ("agent", "a", "e"):
            latecomer.await_payload(f"{owner}/availability", b"offline")
        assert latecomer.state("c/1/state")["volume"] == 1234.567


def test_one_agent_serves_commands_history_incidents_the_page_and_the_command_line(
    real_wire, agent, mqtt, cli, tmp_path
):
    mqtt.send("well", "set_clock", {"time": "2020-01-01", "force": True}, retain=True)
    wait_for(lambda: mqtt.on("well/command/set_clock"))
    well, page_port = make_well(), free_port()
    more = {"history": {"backfill_days": 1}, "incidents": {"after": 1}, "web": {"listen": f"127.0.0.1:{page_port}"}}
    running = agent(config(real_wire(well), {"well": us800_4(name="Скважина")}, **more))
    options = ("--config", running.config_path)

    # A fresh command runs, and a retained one does not.
    running.await_log("ignored the retained command")
    assert mqtt.ask("well", "read_clock")["data"]["clock_drift"] in (0, -60)
    assert (mqtt.on("well/response/set_clock"), well.clock_writes) == ([], [])
    assert mqtt.state("well/last_command")["command"] == "read_clock"

    # The last day's hours come from the archive.
    wait_for(lambda: len({row["end"] for row in mqtt.history("well") if row["volume"]}) >= 23)

    # The command line finds the port held, and asks the agent.
    assert "Скважина" in run_command("read", "well", *options).stdout
    archive = cli("archive", "well", "--period", "hour", "--last", 250, "--format", "json", *options)
    assert (len(json.loads(archive.stdout)["rows"]), "%" in archive.stderr) == (250, True)
    assert cli("report", "well", "--output", tmp_path / "report.html", *options).returncode == 0
    assert "Скважина" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(mqtt.on(f"well/command/{name}") for name in ("read", "archive", "report_data"))
    checked = cli("check", *options)
    assert (checked.returncode, "FAIL" in checked.stdout) == (0, False), checked.stdout

    # A sensor's failure becomes an incident.
    well.pipes[0].is_failing = True
    assert [own["kind"] for own in mqtt.state("well/incidents", lambda state: state["open"])["open"]] == ["fault"]

    def front_page():
        with contextlib.suppress(OSError):  # The page opens its port some time after the start.
            return Visitor(page_port).page("/")

    assert "Скважина" in wait_for(front_page).text
    assert "lost the connection" not in running.log
    assert running.stop() == 0


def test_commands_and_check_leave_a_gateway_to_the_running_agent(real_wire, agent, mqtt, cli):
    # The agent first listens to a gateway for one whole timeout.
    running = agent(config(real_wire(make_well(), end=Gateway()), {"well": us800_4()}, bus={"timeout": 3}))
    options = ("--config", running.config_path)
    mqtt.await_payload("agent/availability", b"online")
    archive = cli("archive", "well", "--period", "hour", "--last", 250, "--format", "json", *options)
    assert (len(json.loads(archive.stdout)["rows"]), "%" in archive.stderr) == (250, True)
    assert mqtt.on("well/command/archive")
    checked = cli("check", *options)
    assert (checked.returncode, "FAIL" in checked.stdout) == (0, False), checked.stdout
    assert "lost the connection" not in running.log


def test_a_pulled_adapter_is_closed_and_reopened_and_a_stop_cancels_a_command(real_wire, agent, mqtt, tmp_path):
    meter, name = make_well(), tmp_path / "adapter"
    line = real_wire(meter, end=Terminal(name))
    running = agent(config(line, {"well": us800_4()}, commands={"attempts": 100}))
    mqtt.await_payload("well/availability", b"online")
    line.__exit__()
    mqtt.await_payload("well/availability", b"offline")
    assert not [target for target in open_files(running.process.pid) if "pts" in target]
    line = real_wire(meter, end=Terminal(name))
    mqtt.await_payload("well/availability", b"online")
    assert running.log.count("does not exist") == 1

    line.__exit__()
    mqtt.send("well", "parameters", {"id": "doomed"})  # Its attempts would go on for many minutes.
    wait_for(lambda: mqtt.responses("doomed"))
    assert running.stop() == 0
    assert mqtt.final("doomed")["error"]["code"] == "cancelled"


def open_files(pid):
    """What a process has open, apart from its standard streams."""
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # It has just been closed.
            if int(descriptor.name) > 2:
                yield str(descriptor.readlink())


def test_commands_still_run_on_a_bus_that_cannot_keep_up(real_wire, service, mqtt, caplog):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)] * 4), baud=9600)
    service(config(line, {"well": us800_4(1, [1, 2, 3, 4])}, interval=0.01), None)
    wait_for(lambda: "The shortest that fits is" in caplog.text)
    assert len(mqtt.ask("well", "parameters", numbers=[1, 2, 3, 4, 5])["data"]["rows"]) == 5


def test_a_plain_run_feeds_the_watchdog_traces_frames_and_imports_only_what_it_uses(
    real_wire, agent, mqtt, stack, tmp_path
):
    assert [name for name in OPTIONAL_MODULES if not importlib.util.find_spec(name)] == []
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(address := f"\0{tmp_path}"[:100])
    systemd.settimeout(TIMEOUT)
    running = agent(
        config(real_wire(make_well()), {"well": us800_4()}),
        *("--trace", "--heartbeat", tmp_path / "beat"),
        env={"NOTIFY_SOCKET": f"@{address[1:]}", "WATCHDOG_USEC": "600000"},
        command=python("status = main()\nprint('Loaded:', *sys.modules, file=sys.stderr)\nsys.exit(status)"),
    )
    assert [systemd.recv(100) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
    assert (tmp_path / "beat").exists()
    mqtt.state("well/state", lambda state: state["history_until"])
    assert running.stop() == 0
    assert "> 01 03 02 00 00 07 05 B0" in running.log
    loaded = running.log.partition("Loaded:")[2].split()
    assert {"agent.service", "agent.bus.connector"} <= set(loaded)
    assert [name for name in OPTIONAL_MODULES if name in loaded] == []


def test_a_poll_that_hangs_holds_up_no_stop(real_wire, agent):
    script = """
import threading
from agent.polling.meter import Meter
Meter.poll = lambda *arguments: (print("The poll hangs.", file=sys.stderr), threading.Event().wait())
sys.exit(main())
"""
    running = agent(config(real_wire(make_well()), {"well": us800_4()}), command=python(script))
    running.await_log("The poll hangs.")
    assert running.stop() == 0


def test_a_thread_that_dies_ends_the_process(real_wire, tmp_path):
    script = """
from agent.util.worker import Worker
run_once = Worker.run_once  # The boundary around a job lies inside it.
Worker.run_once = lambda worker: 1 / 0 if worker.name == "poll line" else run_once(worker)
sys.exit(main())
"""
    path = write_config(tmp_path, config(real_wire(make_well()), {"well": us800_4()}))
    with Agent(path, command=python(script)) as running:
        assert running.process.wait(TIMEOUT) == 1
        assert 'thread "poll line" died' in running.log
