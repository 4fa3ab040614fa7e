"""The host's own commands, and the installed service."""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from agent import NAME
from agent.config.load import SERVICE_CONFIG
from agent.errors import Failure

_UNIT = Path(f"/etc/systemd/system/{NAME}.service")


class CommandFailed(Failure):
    pass


def run(*command: str, typed: str = "") -> str:
    """Runs a command, with `typed` as its input.

    It has a session of its own, so that Ctrl+C cannot cut a package's installation in half.
    """
    environment = os.environ | {
        "DEBIAN_FRONTEND": "noninteractive",
        "PATH": f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin",
    }
    try:
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE if typed else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,
            encoding="utf-8",
            errors="replace",
        ) as process:
            try:
                output, _ = process.communicate(typed or None)
            except KeyboardInterrupt:
                process.communicate()
                raise
    except OSError as error:
        raise CommandFailed(f"cannot run {command[0]}: {error.strerror}") from error
    if process.returncode:
        raise CommandFailed("\n".join([f"`{' '.join(command)}` failed:", *output.splitlines()[-10:]]))
    return output


def has_systemd() -> bool:
    return os.path.isdir("/run/systemd/system")


def address() -> str:
    """By which others on the network reach this host."""
    with contextlib.suppress(CommandFailed, IndexError):
        return next((own for own in run("hostname", "-I").split() if ":" not in own), None) or os.uname().nodename
    return os.uname().nodename


class InstalledService:
    """It does nothing unless the file is the service's own."""

    def __init__(self, config: Path) -> None:
        self.exists = config == SERVICE_CONFIG and _UNIT.exists() and os.geteuid() == 0
        self.was_running = self.is_running()
        self._was_enabled = self._is("is-enabled")

    def is_running(self) -> bool:
        return has_systemd() and self._is("is-active")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        try:
            if self.was_running:
                run("systemctl", "stop", NAME)
            yield
        finally:
            if self.was_running:
                run("systemctl", "start", NAME)

    def start(self) -> None:
        run("systemctl", "enable", NAME)
        if has_systemd():
            run("systemctl", "restart", NAME)

    def put_back(self) -> None:
        if not self._was_enabled:
            run("systemctl", "disable", NAME)
        if has_systemd():
            run("systemctl", "restart" if self.was_running else "stop", NAME)

    def _is(self, question: str) -> bool:
        try:
            return self.exists and bool(run("systemctl", question, NAME))
        except CommandFailed:
            return False
