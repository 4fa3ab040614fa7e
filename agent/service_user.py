"""The user that the installed service runs as, and what that user can open."""

import contextlib
import grp
import os
import pwd
import subprocess
from collections.abc import Iterator
from pathlib import Path

from agent import NAME
from agent.config.mistakes import Mistake
from agent.config.schema import Settings

_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by the unit


def service_group() -> int | None:
    with contextlib.suppress(KeyError):
        return pwd.getpwnam(NAME).pw_gid
    return None


def out_of_its_reach(settings: Settings, path: Path, *, is_sandboxed: bool) -> Iterator[Mistake]:
    """Root can read what the service cannot. Only root can try it as another user."""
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
        if is_sandboxed and any(file.resolve().is_relative_to(folder) for folder in _HIDDEN):
            yield Mistake(key, f"the service cannot see {file}. Move it into {path.parent}")
        elif not _may(["-r", str(file)]):
            cure = f"sudo chgrp {NAME} {file} && sudo chmod 640 {file}"
            yield Mistake(key, f"the service's user {NAME} cannot read it. Keep it in /etc/{NAME}, and run: {cure}")
    for name, bus in settings.buses.items():
        if os.path.exists(bus.port) and not _may(["-r", bus.port, "-a", "-w", bus.port]):
            yield Mistake(
                f"buses.{name}.port", f"the service's user {NAME} cannot open it. Give it to the group dialout"
            )


def _may(test: list[str]) -> bool:
    user = pwd.getpwnam(NAME)
    groups = [group.gr_gid for group in grp.getgrall() if NAME in group.gr_mem or group.gr_name == "dialout"]
    return (
        subprocess.run(["/usr/bin/test", *test], user=user.pw_uid, group=user.pw_gid, extra_groups=groups).returncode
        == 0
    )
