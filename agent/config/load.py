"""From a file and the environment to settings that are known to be sound, or to all their mistakes."""

import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import SecretStr, ValidationError

from agent.config.conflicts import find_conflicts, find_doubts
from agent.config.file import read_file
from agent.config.keys import ALL_KEYS, lift_general_keys
from agent.config.lines import line_of, quote
from agent.config.mistakes import ConfigError, Mistake, describe, dotted, draft, keys_at, unknown_key, without_orphans
from agent.meters.registry import find_driver, find_model
from agent.settings import ENV_PREFIX, BusSettings, MqttSettings, Settings, SourceFile, spelling

log = logging.getLogger(__name__)

_PATH_VARIABLE = f"{ENV_PREFIX}CONFIG"
SERVICE_CONFIG = Path("/etc/flowmeter2mqtt/config.toml")
SERVICE_STATE = "/var/lib/flowmeter2mqtt"
_TLS_PORT = 8883


def config_path(given: Path | None) -> Path:
    """The configuration's path: the given one, the one in the environment, or else the service's."""
    return (given or Path(os.environ.get(_PATH_VARIABLE) or SERVICE_CONFIG)).absolute()


def load(path: Path | None, *, as_visitor: bool = False) -> Settings:
    """Load the settings, and log what is doubtful in them. Raise ConfigError with all their mistakes.

    A visitor only reads state, so with the service's configuration it looks in the service's folder.
    """
    path = config_path(path)
    source = SourceFile.at(path)
    settings = reload(path, as_visitor=as_visitor)
    for key, message in find_doubts(settings):
        log.warning("%s: %s", key, message)
    return settings.loaded_from(source) if path.is_file() else settings  # A pipe can be read only once.


def reload(path: Path, *, as_visitor: bool = False) -> Settings:
    """Load the settings, and log no doubts. Raise ConfigError with all their mistakes."""
    parsed = read_file(path)
    return interpret(parsed.data, path, parsed.typed, as_visitor=as_visitor)


def interpret(data: dict[str, Any], path: Path, lines: Sequence[str], *, as_visitor: bool) -> Settings:
    """Make settings of a parsed file and the environment. `lines` are the file's, to be quoted with mistakes."""
    lift_general_keys(data)
    data = with_environment(data)
    if as_visitor and path == SERVICE_CONFIG and os.path.isdir(SERVICE_STATE):
        data.setdefault("state_dir", SERVICE_STATE)
    return validate(data, path, lines, now=latest_known_time(path))


def latest_known_time(path: Path) -> float:
    """The host's time, or the file's if that is later. A Pi that boots with last week's clock must still start."""
    try:
        return max(time.time(), path.stat().st_mtime)
    except OSError:
        return time.time()


def with_environment(data: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a parsed file, with the environment's keys laid over it."""
    names = [name for name in os.environ if name.upper().startswith(ENV_PREFIX) and name != _PATH_VARIABLE]
    if not names:
        return dict(data)
    from agent.config.environment import read_environment

    for name in names:
        if name[len(ENV_PREFIX) :].partition("__")[0].lower() not in Settings.model_fields:
            log.warning("%s is ignored. A section and its key are joined by two underscores", name)
    return _merge(data, read_environment())


def validate(data: dict[str, Any], source: Path, lines: Sequence[str] = (), *, now: float = math.inf) -> Settings:
    """Make settings of plain data, or raise ConfigError. Relative paths start from the folder of `source`."""
    known = {key: value for key, value in data.items() if key in Settings.model_fields}
    mistakes = [Mistake(key, unknown_key(key, Settings.model_fields)) for key in data if key not in known]
    known, renamed = without_orphans(known)
    try:
        settings = Settings(**known)
    except ValidationError as invalid:
        for error in invalid.errors():
            mistakes.append(Mistake(dotted(error["loc"]), describe(error, keys_at(error["loc"][:-1]))))
        settings = draft(Settings, known)
    reported = tuple(f"{key}." for key, _ in mistakes)
    mistakes += [mistake for mistake in find_conflicts(settings, now) if not f"{mistake.key}.".startswith(reported)]
    settings = _resolve_files(settings, source.parent, mistakes)
    if renamed:  # That the renamed meter lacks its channels is the same mistake.
        mistakes = [*renamed, *(own for own in mistakes if not own.key.endswith(".channels"))]
    if mistakes:
        raise ConfigError(source, mistakes, lambda key: _place(key, lines))
    return _completed(settings)


def _completed(settings: Settings) -> Settings:
    """Fill in what follows from other keys in sound settings, and call each model by its own name."""
    buses = {name: _with_framing(settings, name, bus) for name, bus in settings.buses.items()}
    meters = {name: own.model_copy(update={"model": find_model(own.model)}) for name, own in settings.meters.items()}
    return settings.model_copy(update={"buses": buses, "meters": meters, "mqtt": _with_tls_defaults(settings.mqtt)})


def _place(key: str, lines: Sequence[str]) -> str:
    return "" if (index := line_of(key, lines)) is None else quote(lines, index, ALL_KEYS)


def _merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    spelt = {key.lower(): key for key in base}  # The environment's names arrive in lower case.
    for name, value in overrides.items():
        key = name if name in base else spelt.get(name, name)
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _resolve_files(settings: Settings, folder: Path, mistakes: list[Mistake]) -> Settings:
    """Check that the named files can be read, and read the secrets out of theirs."""
    changes: dict[str, Any] = {"state_dir": folder / os.path.expanduser(settings.state_dir or "")}
    for name, section in (("mqtt", settings.mqtt), ("homeassistant", settings.homeassistant), ("web", settings.web)):
        if section is None:
            continue
        found: dict[str, object] = {}
        for key, path in section:
            if not isinstance(path, Path):
                continue
            try:
                found[key] = path = folder / os.path.expanduser(path)
                with path.open("rb") as file:
                    content = file.read(65536)
                secret = key.removesuffix("_file")
                if secret in type(section).model_fields and getattr(section, secret) is None:
                    text = content.decode("utf-8-sig").strip("\r\n")
                    found[secret] = SecretStr(spelling.token(text) if secret == "token" else text)
                    if not found[secret] and name != "mqtt":  # A broker may take an empty password.
                        mistakes.append(Mistake(f"{name}.{key}", f"is empty. Put the {secret} into that file"))
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or "it is not UTF-8 text"
                mistakes.append(Mistake(f"{name}.{key}", f"cannot be read: {reason}. Check its path and owner"))
        changes[name] = section.model_copy(update=found)
    return settings.model_copy(update=changes)


def _with_tls_defaults(mqtt: MqttSettings) -> MqttSettings:
    """Switch TLS on where certificates are given, and then use its port unless another is set."""
    tls = mqtt.tls or bool(mqtt.ca_file or mqtt.cert_file)
    port = _TLS_PORT if tls and "port" not in mqtt.model_fields_set else mqtt.port
    return mqtt.model_copy(update={"tls": tls, "port": port})


def _with_framing(settings: Settings, name: str, bus: BusSettings) -> BusSettings:
    """Add a second stop bit for the meters that expect one. To the others it is just a pause."""
    if "stop_bits" in bus.model_fields_set or bus.parity != "none":
        return bus
    drivers = [find_driver(meter) for meter in settings.meters.values() if settings.bus_of(meter) == name]
    return bus.model_copy(update={"stop_bits": max((d.stop_bits for d in drivers if d), default=1)})
