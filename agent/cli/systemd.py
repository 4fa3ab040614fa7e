"""The installed service: starting and stopping it with the host's commands, and what its user can open."""

import contextlib
import grp
import os
import pwd
import subprocess
from collections.abc import Iterator
from pathlib import Path

from agent import NAME
from agent.config.load import SERVICE_CONFIG
from agent.config.mistakes import Mistake
from agent.errors import Failure
from agent.settings import Settings

_UNIT = Path(f"/etc/systemd/system/{NAME}.service")
_HIDDEN_BY_THE_UNIT = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


class CommandFailed(Failure):
    """A command of the host could not be run, or ended with an error."""


def run(*command: str, typed: str = "") -> str:
    """Run a command of the host with `typed` as its input, and return its output.

    The command has a session of its own, so that Ctrl+C cannot cut a package's installation in half.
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
    """The address by which others on the network reach this host."""
    with contextlib.suppress(CommandFailed, IndexError):
        return next((own for own in run("hostname", "-I").split() if ":" not in own), None) or os.uname().nodename
    return os.uname().nodename


class InstalledService:
    """The agent's systemd unit. It `exists` only for root, and when the configuration is the service's own."""

    def __init__(self, config: Path) -> None:
        self.exists = config == SERVICE_CONFIG and _UNIT.exists() and os.geteuid() == 0
        self.was_running = self.is_running()
        self._was_enabled = self._systemctl_says("is-enabled")

    def is_running(self) -> bool:
        return has_systemd() and self._systemctl_says("is-active")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stop a running service for the length of a `with` block, so that its ports are free."""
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
        """Undo `start`."""
        if not self._was_enabled:
            run("systemctl", "disable", NAME)
        if has_systemd():
            run("systemctl", "restart" if self.was_running else "stop", NAME)

    def _systemctl_says(self, question: str) -> bool:
        try:
            return self.exists and bool(run("systemctl", question, NAME))
        except CommandFailed:
            return False


def service_user() -> pwd.struct_passwd | None:
    """The service's user, or None if there is no such user."""
    with contextlib.suppress(KeyError):
        return pwd.getpwnam(NAME)
    return None


def service_group() -> int | None:
    return user.pw_gid if (user := service_user()) else None


def out_of_its_reach(settings: Settings, path: Path, *, is_sandboxed: bool) -> Iterator[Mistake]:
    """Yield a mistake for each file or port that the service cannot open.

    Root can read what the service cannot, and only root can try it as another user.
    """
    if os.geteuid() != 0 or service_group() is None:
        return
    sections = {"mqtt": settings.mqtt, "homeassistant": settings.homeassistant, "web": settings.web}
    files = {
        f"{name}.{key}": own
        for name, section in sections.items()
        for key, own in section or ()
        if isinstance(own, Path)
    }
    for key, file in {"the file": path, **files}.items():
        if is_sandboxed and any(file.resolve().is_relative_to(folder) for folder in _HIDDEN_BY_THE_UNIT):
            yield Mistake(key, f"the service cannot see {file}. Move it into {path.parent}")
        elif not _passes_as_service(["-r", str(file)]):
            cure = f"sudo chgrp {NAME} {file} && sudo chmod 640 {file}"
            yield Mistake(key, f"the service's user {NAME} cannot read it. Keep it in /etc/{NAME}, and run: {cure}")
    for name, bus in settings.buses.items():
        if os.path.exists(bus.port) and not _passes_as_service(["-r", bus.port, "-a", "-w", bus.port]):
            yield Mistake(
                f"buses.{name}.port", f"the service's user {NAME} cannot open it. Give it to the group dialout"
            )


def _passes_as_service(test: list[str]) -> bool:
    """Whether test(1) succeeds with these arguments as the service's user."""
    user = pwd.getpwnam(NAME)
    groups = [group.gr_gid for group in grp.getgrall() if NAME in group.gr_mem or group.gr_name == "dialout"]
    tried = subprocess.run(["/usr/bin/test", *test], user=user.pw_uid, group=user.pw_gid, extra_groups=groups)
    return tried.returncode == 0
