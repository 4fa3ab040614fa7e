"""The installed command."""

import os
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

from tests.support.configs import to_toml
from tests.support.waiting import TIMEOUT, wait_for

COMMAND = Path(sys.executable).with_name("flowmeter2mqtt")
Usage = namedtuple("Usage", "seconds megabytes threads descriptors")


def run_command(*arguments, timeout=TIMEOUT, env=None):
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


def write_config(folder, config, broker_port=None, name="config"):
    mqtt = {"host": "127.0.0.1", "port": broker_port or 1} | config.get("mqtt", {})
    path = folder / f"{name}.toml"
    path.write_text(to_toml({"state_dir": str(folder / "state")} | config | {"mqtt": mqtt}), encoding="utf-8")
    return path


class Agent:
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
    """Processor seconds, resident MB, threads and open descriptors."""
    process = Path(f"/proc/{pid}")
    tasks = list(process.glob("task/*/schedstat"))
    resident = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
    seconds = sum(int(task.read_text().split()[0]) for task in tasks) / 1e9
    return Usage(seconds, resident, len(tasks), len(os.listdir(process / "fd")))
