"""The unit, the installer and the image's recipe, as far as they can be tried without installing anything."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from agent.cli.arguments import build_parser
from tests.support.waiting import TIMEOUT

ROOT = Path(__file__).parents[2]
UNIT = ROOT / "systemd/flowmeter2mqtt.service"
INSTALLER = ROOT / "systemd/install.sh"
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=TIMEOUT)


def setting(key: str) -> list[str]:
    return " ".join(re.findall(rf"^{key}=(.*)", UNIT.read_text(), re.MULTILINE)).split()


def instruction(name: str) -> str:
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)[-1]


@needs_systemd
def test_systemd_accepts_the_unit(tmp_path: Path) -> None:
    copy = tmp_path / UNIT.name  # verify wants the program to exist
    copy.write_text(UNIT.read_text().replace(setting("ExecStart")[0], sys.executable))
    result = run("systemd-analyze", "verify", "--recursive-errors=no", copy)
    assert result.returncode == 0, result.stderr
    assert UNIT.name not in result.stderr


@needs_systemd
def test_exposure_is_3_or_less() -> None:
    result = run("systemd-analyze", "security", "--offline=true", UNIT)
    score = re.search(r"Overall exposure level for \S+ (\d+\.\d)", result.stdout)
    assert score, result.stderr
    assert float(score[1]) <= 3.0


def test_hardening_leaves_what_the_agent_needs() -> None:
    for key in ("DeviceAllow", "DevicePolicy", "PrivateDevices", "PrivateNetwork", "ProcSubset", "ProtectClock"):
        assert not setting(key), key
    # The last word wins, and @privileged holds these too.
    assert setting("SystemCallFilter")[-3:] == ["adjtimex", "clock_adjtime", "clock_adjtime64"]
    assert {"AF_INET", "AF_INET6", "AF_UNIX"} <= set(setting("RestrictAddressFamilies"))


def test_a_bad_configuration_ends_with_the_status_that_is_not_restarted(tmp_path: Path) -> None:
    config = tmp_path / "config.toml"
    config.write_text("intervall = 10\n")
    result = run(sys.executable, "-m", "agent", *setting("ExecStart")[1:], "--config", config)
    assert "intervall" in result.stderr
    assert setting("RestartPreventExitStatus") == [str(result.returncode)]


@pytest.mark.parametrize(("age", "is_healthy"), [(None, False), (0, True), (25, True), (60, False)])
def test_health_check_follows_the_heartbeat(tmp_path: Path, age: int | None, is_healthy: bool) -> None:
    in_image = build_parser().parse_args(json.loads(instruction("CMD"))).heartbeat
    heartbeat = tmp_path / "heartbeat"
    if age is not None:
        heartbeat.touch()
        os.utime(heartbeat, (time.time() - age,) * 2)
    check = instruction("HEALTHCHECK").partition(" CMD ")[2].replace(str(in_image), str(heartbeat))
    assert run("sh", "-c", check).returncode == (0 if is_healthy else 1)


def test_the_build_context_is_what_the_image_copies() -> None:
    copied = {name for line in re.findall(r"^COPY (?!--)(.*)", DOCKERFILE, re.MULTILINE) for name in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / name).exists() for name in copied)


def test_the_installer_is_executable_and_parses() -> None:
    assert os.access(INSTALLER, os.X_OK)
    result = run("bash", "-n", INSTALLER)
    assert result.returncode == 0, result.stderr
