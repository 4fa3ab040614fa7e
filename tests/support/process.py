"""Ways to run the command line: as the installed command, or more cheaply inside this process."""

import contextlib
import io
import logging
import os
import signal
import subprocess
import sys
import threading
from collections import namedtuple
from pathlib import Path
from unittest import mock

from agent.cli.main import main
from tests.support.configs import to_toml
from tests.support.waiting import TIMEOUT, wait_for

COMMAND = Path(sys.executable).with_name("flowmeter2mqtt")
Usage = namedtuple("Usage", "seconds megabytes threads descriptors")


def run_command(*arguments, timeout=TIMEOUT, env=None):
    """Run the installed command to its end. Return its returncode, stdout and stderr."""
    result = subprocess.run(
        [COMMAND, *map(str, arguments)],
        input=b"",
        capture_output=True,
        timeout=timeout,
        env={**os.environ, **(env or {})},
    )
    result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
    assert "Traceback" not in result.stderr, result.stderr
    return result


def run_in_process(*arguments, env=None, has_terminal=False):
    """Do as `run_command` does, without the half second that a new process costs."""
    arguments = list(map(str, arguments))
    stdin, stdout, stderr = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(3))
    stdin.isatty = lambda: has_terminal
    with (
        mock.patch.multiple(sys, stdin=stdin, stdout=stdout, stderr=stderr),
        mock.patch.dict(os.environ, env or {}),
        _fresh_logging(),
        _handlers_restored(),
    ):
        try:
            status = main(arguments)
        except SystemExit as ended:  # This is how argparse ends.
            status = ended.code
    result = subprocess.CompletedProcess(arguments, status, *(s.buffer.getvalue().decode() for s in (stdout, stderr)))
    assert "Traceback" not in result.stderr, result.stderr
    return result


@contextlib.contextmanager
def _fresh_logging():
    """Let the command set up logging as in a new process, and put back the tests' own afterwards."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("agent", "agent.trace"))}
    try:
        with mock.patch.object(logging.root, "handlers", []):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def _handlers_restored():
    """Put back the handlers of signals and of dying threads that a command installs."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    excepthook = threading.excepthook
    try:
        yield
    finally:
        threading.excepthook = excepthook
        for number, handler in handlers.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler)


def write_config(folder, config, broker_port=None, name="config"):
    mqtt = {"host": "127.0.0.1", "port": broker_port or 1} | config.get("mqtt", {})
    path = folder / f"{name}.toml"
    path.write_text(to_toml({"state_dir": str(folder / "state")} | config | {"mqtt": mqtt}), encoding="utf-8")
    return path


class Agent:
    """The installed `run` in a process of its own, with its log in a file."""

    def __init__(self, config_path, *arguments, env=None, command=(COMMAND,), **options):
        self.config_path = config_path
        self._log_path = config_path.with_suffix(".log")
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, "run", "--config", config_path, *arguments],
                stderr=log,
                env={**os.environ, **(env or {})},
                **options,
            )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    @property
    def log(self):
        return self._log_path.read_text(encoding="utf-8")

    def await_log(self, text, timeout=TIMEOUT):
        wait_for(lambda: text in self.log, timeout, lambda: self.log)

    def stop(self):
        self.process.terminate()
        return self.process.wait(TIMEOUT)

    def kill(self):
        self.process.kill()
        self.process.wait()


def usage(pid):
    """A process's processor seconds, resident MB, threads and open descriptors."""
    process = Path(f"/proc/{pid}")
    tasks = list(process.glob("task/*/schedstat"))
    resident = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
    seconds = sum(int(task.read_text().split()[0]) for task in tasks) / 1e9
    return Usage(seconds, resident, len(tasks), len(os.listdir(process / "fd")))
