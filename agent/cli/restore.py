"""`restore`: puts a backup's files back, into the configuration's folder and `state_dir`, and nowhere else.

The backup is unpacked and checked in a temporary folder first. What it replaces is kept.
"""

import contextlib
import os
import shutil
import stat
import tempfile
import time
import tomllib
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

from agent import NAME
from agent.cli import backup_file
from agent.cli.backup import state_entries
from agent.cli.backup_file import CONFIG, LEDGER, STATE, BadBackup, nearest_existing
from agent.cli.config_editor import with_value
from agent.cli.systemd import service_user
from agent.config.file import read_file
from agent.config.keys import lift_general_keys, named_files
from agent.config.load import SERVICE_CONFIG, SERVICE_STATE, config_path, reload, validate, with_environment
from agent.config.mistakes import ConfigError
from agent.errors import BadRequest, Failure
from agent.history.store.drafts import sync
from agent.history.store.lock import hold_ledger
from agent.settings import Settings, default_state_dir

_LEDGER_ENDINGS = ("", "-journal", "-wal", "-shm")  # SQLite would play a stale journal into the restored ledger.


class Access(NamedTuple):
    """The owner and the mode of restored files."""

    user: int
    group: int
    mode: int

    def give(self, path: Path) -> None:
        """Apply it to a file, or to a folder, which whoever may read may also enter."""
        with contextlib.suppress(PermissionError):  # Only root gives files away, and some disks know no owners.
            os.chown(path, self.user, self.group)
        inherits_group = path.stat().st_mode & stat.S_ISGID
        with contextlib.suppress(PermissionError):
            path.chmod(self.mode | (self.mode & 0o444) >> 2 | inherits_group if path.is_dir() else self.mode)


@dataclass
class Destination:
    """One of the two folders, and what changes in it."""

    folder: Path
    access: Access
    files: Mapping[Path, Path]  # each unpacked file or folder, by where it goes
    outdated: Sequence[Path] = ()  # what must make way, though nothing may take its place
    prefix: str = ""  # of this agent's names there
    kept: Path | None = field(default=None, init=False)  # the folder with what was replaced


def main(arguments: Namespace) -> bool:
    config, file = config_path(arguments.config), arguments.file
    try:
        if not file.is_file():
            raise BadRequest(f"{file} is no file. Name one that `{NAME} backup` has made")
        if config.exists() and not config.is_file():
            raise BadRequest(f"{config} is not a file. Name the configuration file itself")
        with tempfile.TemporaryDirectory(prefix=f"{NAME}-") as scratch:
            manifest = backup_file.unpack(file, Path(scratch))
            plan = Plan(Path(scratch), manifest.made, config, arguments.state_dir)
            _carry_out(plan)
    except BadBackup as error:
        raise Failure(f"{file} {str(error).rstrip('.')}. Nothing is changed") from error
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        cure = "Use sudo" if isinstance(error, PermissionError) else "Check the two folders and their disk"
        raise Failure(f"cannot restore {file}: {error.strerror}{place}. Nothing is replaced. {cure}") from error
    _tell(plan, manifest.made)
    return True


class Plan:
    """Where each file of an unpacked backup goes. Making it changes only the unpacked configuration."""

    def __init__(self, unpacked: Path, made: int, config: Path, given_state_dir: Path | None) -> None:
        self.config = config
        self.changes: dict[tuple[str, ...], str] = {}  # to the configuration, by key
        self.has_ledger = (unpacked / STATE / LEDGER).exists()
        self._unpacked = unpacked
        try:
            parsed = read_file(unpacked / CONFIG)
            lift_general_keys(parsed.data)
            state_dir = self._place_state(parsed.data.get("state_dir"), given_state_dir)
            secrets = self._place_secrets(parsed.data)
            self.settings = self._adapt_config("\n".join(parsed.lines), state_dir, made)
        except ConfigError as error:
            mistakes = "; ".join(f"{key}: {message}" for key, message in error.mistakes)
            raise BadBackup(f"holds a configuration with mistakes. {mistakes}") from None
        except ValueError:
            raise BadBackup("holds a configuration with an impossible path. Use another backup") from None
        os.utime(unpacked / CONFIG, (made, made))  # Its notes are then past, whatever a new card's clock says.
        self.destinations = (
            self._state_destination(),
            Destination(config.parent, _config_access(config), secrets | {config: unpacked / CONFIG}),
        )
        self._check()

    def _place_state(self, named: object, given: Path | None) -> Path:
        """Choose the state folder. What this host says outranks what the backup's configuration names."""
        if imposed := with_environment({}).get("state_dir"):
            return self._path(imposed)
        wanted = self._path(named) if isinstance(named, str) else _default_state_dir(self.config)
        chosen = given.absolute() if given else self._present_state_dir()
        if chosen is None:
            if named is not None and not _is_within(wanted, self.config.parent) and _has_other_files(wanted):
                cure = "If the history belongs there, or wherever else, say so with --state-dir"
                raise BadBackup(f"names {str(wanted)!r} as state_dir, and that holds other files. {cure}")
            return wanted
        if os.path.realpath(chosen) != os.path.realpath(wanted):
            self.changes["state_dir",] = str(chosen)
        return chosen

    def _present_state_dir(self) -> Path | None:
        """The state folder of the configuration that is here now, or of the service. None if there is neither."""
        data: dict[str, Any] = {}
        with contextlib.suppress(ConfigError):
            data = read_file(self.config).data
            lift_general_keys(data)
        if isinstance(named := data.get("state_dir"), str):
            return self._path(named)
        return _default_state_dir(self.config) if data or self.config == SERVICE_CONFIG else None

    def _place_secrets(self, data: dict[str, Any]) -> dict[Path, Path]:
        """Give each secret file its place. One that lay outside the configuration's folder moves into it."""
        folder = self.config.parent
        places: dict[Path, Path] = {}
        for (section, key), named in named_files(data).items():
            source, place = self._unpacked / backup_file.secret_member(section, key), self._path(named)
            if not source.exists():
                raise BadBackup(f"lacks the file of {section}.{key}. Use another backup")
            is_plain = place.is_relative_to(folder) and not any(p[0] == "." for p in place.relative_to(folder).parts)
            is_free = place != self.config and not place.is_dir()
            if not (is_plain and is_free and _is_within(place.parent, folder)):
                self.changes[section, key] = name = f"{section}-{key.removesuffix('_file')}"
                place = folder / name
            if places.setdefault(place, source).read_bytes() != source.read_bytes():
                raise BadBackup(f"has two different files for {place.name!r}. Use another backup")
        return places

    def _adapt_config(self, text: str, state_dir: Path, made: int) -> Settings:
        """Write the changes into the unpacked configuration, and validate it with the unpacked secrets."""
        for keys, value in self.changes.items():
            if (changed := with_value(text, keys, value)) is None:
                raise BadBackup(f"holds a configuration in which {'.'.join(keys)} cannot be set. Use another backup")
            text = changed
        if self.changes:
            (self._unpacked / CONFIG).write_text(text, encoding="utf-8")
        data = tomllib.loads(text)
        lift_general_keys(data)
        for section, key in named_files(data):
            data[section][key] = str(self._unpacked / backup_file.secret_member(section, key))
        settings = validate(with_environment(data), self.config, now=max(made, time.time()))
        return settings.model_copy(update={"state_dir": state_dir})

    def _state_destination(self) -> Destination:
        """Replace the agent's whole state, as its parts belong together. But no history gives way to none."""
        settings, unpacked = self.settings, self._unpacked / STATE
        files = {settings.state_path(path.name): path for path in sorted(unpacked.glob("*"))}
        ledger = [settings.state_path(LEDGER + ending) for ending in _LEDGER_ENDINGS]
        outdated = [*ledger, *state_entries(settings)] if self.has_ledger else []
        access = _state_access(self.config, settings.state_dir)
        return Destination(settings.state_dir, access, files, outdated, settings.state_path("").name)

    def _check(self) -> None:
        state, beside_config = self.destinations
        places = [*beside_config.files, *{*state.files, *state.outdated}]
        if any(one.is_relative_to(other) for one, other in permutations(places, 2)):
            raise BadBackup("has two files for one place. Use another backup")
        size = sum(path.stat().st_size for path in self._unpacked.rglob("*"))
        backup_file.check_room(state.folder, size, "Free that disk")

    def _path(self, named: str) -> Path:
        return self.config.parent / os.path.expanduser(named)


def _is_within(path: Path, folder: Path) -> bool:
    """Whether a path lies in a folder, wherever its links and its `..` lead."""
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def _has_other_files(folder: Path) -> bool:
    """Whether a folder is in use, and not as an agent's `state_dir`."""
    return folder.exists() and any(folder.iterdir()) and not any(folder.glob("*.history.*"))


def _default_state_dir(config: Path) -> Path:
    """Where the agent keeps its state if its configuration does not say. The service may not have run yet."""
    is_the_services = config == SERVICE_CONFIG and (service_user() or os.path.isdir(SERVICE_STATE))
    return Path(SERVICE_STATE) if is_the_services else default_state_dir()


def _config_access(config: Path) -> Access:
    """What the service needs, or else what the present file or its folder has. Others never read the secrets."""
    if config == SERVICE_CONFIG and (service := service_user()):
        return Access(0, service.pw_gid, 0o640)
    status = nearest_existing(config).stat()
    is_for_the_group = status.st_mode & (stat.S_IRGRP if config.exists() else stat.S_ISGID)
    return Access(status.st_uid, status.st_gid, 0o640 if is_for_the_group else 0o600)


def _state_access(config: Path, folder: Path) -> Access:
    if config == SERVICE_CONFIG and (service := service_user()):
        return Access(service.pw_uid, service.pw_gid, 0o640)
    status = nearest_existing(folder).stat()
    return Access(status.st_uid, status.st_gid, 0o640)


def _carry_out(plan: Plan) -> None:
    """Copy all files beside their places, and only then swap them in. A failure undoes every swap."""
    with contextlib.ExitStack() as stack:
        for settings in _running_with(plan):
            stack.enter_context(hold_ledger(settings))
        staged = [stack.enter_context(_staged(destination)) for destination in plan.destinations]
        with contextlib.ExitStack() as undo:
            for destination, copies in zip(plan.destinations, staged, strict=True):
                _swap(destination, copies, undo)
            undo.pop_all()


def _running_with(plan: Plan) -> Iterator[Settings]:
    """Yield the settings with which an agent may be running: those that are here now, and the restored ones."""
    with contextlib.suppress(ConfigError):
        present = reload(plan.config, as_visitor=True)
        ledger, restored = (own.state_path(LEDGER).resolve() for own in (present, plan.settings))
        if ledger != restored and ledger.exists():
            yield present
    state, _ = plan.destinations
    _make_folder(state.folder, state.access)  # The lock would make it for root.
    yield plan.settings


@contextlib.contextmanager
def _staged(destination: Destination) -> Iterator[dict[Path, Path]]:
    """Copy the files into a hidden folder on their own disk. Give each copy by its place."""
    _make_folder(destination.folder, destination.access)
    with tempfile.TemporaryDirectory(prefix=f".{NAME}-", dir=destination.folder) as scratch:
        copies = {place: Path(scratch, str(number)) for number, place in enumerate(destination.files)}
        for place, copy in copies.items():
            _copy(destination.files[place], copy, destination.access)
        yield copies


def _copy(source: Path, copy: Path, access: Access) -> None:
    if source.is_dir():
        copy.mkdir()
        for inner in source.iterdir():
            _copy(inner, copy / inner.name, access)
    else:
        shutil.copyfile(source, copy)
        os.utime(copy, (time.time(), source.stat().st_mtime))
    access.give(copy)
    sync(copy)


def _swap(destination: Destination, copies: Mapping[Path, Path], undo: contextlib.ExitStack) -> None:
    def move(source: Path, target: Path) -> None:
        _make_folder(target.parent, destination.access)
        source.rename(target)
        undo.callback(target.rename, source)
        sync(target.parent)

    replaced = [path for path in dict.fromkeys([*destination.outdated, *copies]) if os.path.lexists(path)]
    if replaced:
        prefix = f"{destination.prefix}before-restore-{time.strftime('%Y-%m-%d')}-"
        destination.kept = kept = Path(tempfile.mkdtemp(prefix=prefix, dir=destination.folder))
        undo.callback(_remove_if_empty, kept)
        for path in replaced:
            move(path, kept / path.relative_to(destination.folder))
    for place, copy in copies.items():
        move(copy, place)


def _remove_if_empty(folder: Path) -> None:
    """Remove a folder and those in it, unless they hold a file."""
    for inner, _, _ in os.walk(folder, topdown=False):
        with contextlib.suppress(OSError):
            os.rmdir(inner)


def _make_folder(folder: Path, access: Access) -> None:
    if not folder.exists():
        _make_folder(folder.parent, access)
        folder.mkdir(0o700, exist_ok=True)
        access.give(folder)


def _tell(plan: Plan, made: int) -> None:
    print(f"Restored the backup of {time.strftime('%Y-%m-%d %H:%M', time.localtime(made))}.")
    print(f"The configuration is {plan.config}.")
    for keys, value in plan.changes.items():
        print(f'In it, {".".join(keys)} is now "{value}", as the backup had another place for that.')
    print(f"The history is in {plan.settings.state_dir}." if plan.has_ledger else "The backup has no history.")
    for destination in plan.destinations:
        if destination.kept:
            print(f"What was replaced is kept in {destination.kept}.")
    if plan.config != SERVICE_CONFIG:
        print(f"Next: {NAME} check --config {plan.config}")
    elif service_user():
        print(f"Next: sudo {NAME} check && sudo systemctl enable --now {NAME}")
    else:
        print("The service is not installed. If it is to run, install it, and then restore again for its user.")
