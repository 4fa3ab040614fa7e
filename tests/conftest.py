import contextlib
import os
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from agent.bus.connector import open_port
from agent.cli.runner import CommandRunner
from agent.config.load import validate
from agent.polling.plant import Plant
from agent.service import Service
from agent.simulator.wire import Wire
from tests.support.clocks import MovableClock
from tests.support.configs import config
from tests.support.consumers import Consumers
from tests.support.memory_wire import MemoryWire, opener
from tests.support.mqtt import Broker, Listener
from tests.support.process import COMMAND, Agent, run_in_process, write_config
from tests.support.site import WITH_HOME_ASSISTANT, Site

SHARED = Path(__file__).parents[2] / "shared"
_MEMORY_DISK = Path("/dev/shm")
_ROOM_NEEDED = 2**30  # bytes
_SELECTS_LIMIT = 1024  # the first descriptor that select() cannot take

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
    max_examples=150,
)
settings.load_profile("seeded")

for variable in [name for name in os.environ if name.startswith("FLOWMETER2MQTT_")]:
    del os.environ[variable]


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail any skip but one for lack of ../shared")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Put `tmp_path` in memory unless --basetemp is given, so that a busy disk does not slow the ledger's commits."""
    if config.option.basetemp is None and _can_hold_tests(_MEMORY_DISK):
        config.option.basetemp = folder = tempfile.mkdtemp(prefix="pytest-", dir=_MEMORY_DISK)
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def _can_hold_tests(folder):
    """Whether the folder is writable and roomy, and may hold the programs that some tests write."""
    if not os.access(folder, os.W_OK):
        return False
    return shutil.disk_usage(folder).free >= _ROOM_NEEDED and not os.statvfs(folder).f_flag & os.ST_NOEXEC


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _unless_wrongly_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _unless_wrongly_skipped((yield), collector.config)


def _unless_wrongly_skipped(report, config):
    """CI installs all that the tests need, so a skip there means that something has silently gone untested."""
    if report.skipped and config.getoption("--no-skips"):
        reason = str(report.longrepr[-1] if isinstance(report.longrepr, tuple) else report.longrepr)
        if "../shared" not in reason or SHARED.is_dir():
            report.outcome, report.longrepr = "failed", f"--no-skips: {reason}"
    return report


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def low_descriptors_taken(stack):
    """Makes each new descriptor too high for select(). Root may raise even a hard limit that is in the way."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, [max(limit, _SELECTS_LIMIT + 100) for limit in limits])
    except ValueError:
        pytest.skip("this user may not open so many files")
    stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    descriptor = 0
    while descriptor < _SELECTS_LIMIT:
        descriptor = os.open(os.devnull, os.O_RDONLY)
        stack.callback(os.close, descriptor)


@pytest.fixture(autouse=True)
def _fresh_time():
    MovableClock.restart_time()


@pytest.fixture
def wire():
    """Puts simulated meters on a line in memory, on a `MovableClock`'s time. It is paced if a baud rate is given."""

    def start(*meters, **options):
        return MemoryWire(meters, **({} if "baud" in options else {"baud": 460_800, "is_paced": False}), **options)

    return start


@pytest.fixture
def real_wire(stack):
    """Puts simulated meters on a pseudo-terminal or a socket, in real time. It is paced if a baud rate is given."""

    def start(*meters, **options):
        fast = {} if "baud" in options else {"baud": 460_800, "is_paced": False}  # the most that qemu knows
        return stack.enter_context(Wire(meters, **fast, **options))

    return start


@pytest.fixture
def cli():
    """Runs a command line in this process: `cli(*arguments, env=None)` gives returncode, stdout and stderr."""
    return run_in_process


@pytest.fixture
def demo(stack, tmp_path):
    """The running command, with the files of its `output` and its `log`."""
    output, log = tmp_path / "demo.txt", tmp_path / "demo.log"
    with output.open("w") as stdout, log.open("w") as stderr:
        process = stack.enter_context(subprocess.Popen([COMMAND, "demo"], stdout=stdout, stderr=stderr))
    stack.callback(process.terminate)
    process.output, process.log = output, log
    return process


@pytest.fixture
def broker(stack, tmp_path):
    return stack.enter_context(Broker(tmp_path))


@pytest.fixture
def mqtt(stack, broker):
    return stack.enter_context(Listener(broker.port))


@pytest.fixture
def agent(stack, tmp_path, broker):
    """Starts the installed command."""
    started = []

    def start(config, *arguments, **options):
        path = write_config(tmp_path, config, broker.port, f"agent{len(started)}")
        started.append(stack.enter_context(Agent(path, *arguments, **options)))
        return started[-1]

    yield start
    for process in started:
        assert "Traceback" not in process.log, process.log


@pytest.fixture
def make_settings(tmp_path):
    def make(config):
        no_broker = {"host": "127.0.0.1", "port": 1}
        return validate({"state_dir": str(tmp_path / "state"), "mqtt": no_broker} | config, Path("test"))

    return make


@pytest.fixture
def service(stack, broker, make_settings):
    """Starts the agent inside this process, where it can be given a clock."""

    def start(config, clock):
        running = Service(make_settings(config | {"mqtt": {"host": "127.0.0.1", "port": broker.port}}), clock)
        running.start()
        stack.callback(running.stop)
        return running

    return start


@pytest.fixture
def site(stack, make_settings):
    """Starts the service on a line in memory, with one meter "m" unless `meters` are given, and takes a first step.

    Starting again stops the one before, and keeps its consumers. `clock_settings` is the [clock] table.
    """
    consumers, started = Consumers(), []

    def start(line, meter_settings=None, days=0, clock=None, *, steps=True, clock_settings=None, **overrides):
        while started:
            started.pop().stop()
        usual = {"history": {"backfill_days": days}, "interval": 3600} | WITH_HOME_ASSISTANT
        if clock_settings:
            usual["clock"] = clock_settings
        settings = make_settings(config(line, {"m": meter_settings}, **usual | overrides))
        started.append(stack.enter_context(Site(settings, clock or line.meters[0].clock, opener(line), consumers)))
        if steps:
            started[-1].step()
        return started[-1]

    start.consumers = consumers
    return start


@pytest.fixture
def connect(stack, make_settings):
    """Gives a function that runs commands on one meter, with no broker."""

    def start(wire, meter_settings, **overrides):
        settings = make_settings(config(wire, {"m": meter_settings}, **overrides))
        plant = Plant(settings, wire.meters[0].clock, opener(wire) if isinstance(wire, MemoryWire) else open_port)
        runner = stack.enter_context(CommandRunner(plant))

        def ask(name, **body):
            return runner.run(plant.meters["m"], name, {key.rstrip("_"): value for key, value in body.items()})

        ask.meter = plant.meters["m"]
        return ask

    return start
