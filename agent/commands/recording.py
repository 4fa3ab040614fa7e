"""The file that `verify --output` writes and `simulate --replay` reads.

It is TOML with the meter's own keys and its frames. No port, address of a host, name or login goes into it.
"""

import json
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from agent import NAME, __version__
from agent.config.load import validate
from agent.config.mistakes import ConfigError
from agent.errors import BadRequest
from agent.meters.checks import RecordingLink
from agent.polling.meter import Meter
from agent.settings import Section

_MOST_BYTES = 1_000_000
_FRAMES = re.compile(r" *[0-9]+\.[0-9]+ > ((?:[0-9A-F]{2} )+)<((?: [0-9A-F]{2})*) *", re.IGNORECASE)


class Recording(Section):
    format: Literal[1]
    id: str
    baud: Annotated[int, Field(ge=300, le=4_000_000)]
    lag: Annotated[float, Field(ge=0, le=60)]
    meter: dict[str, Any]
    frames: str

    def configuration(self, port: str) -> str:
        """The TOML that reads the recorded meter there."""
        lines = [
            f"[buses.replay]\nport = {json.dumps(port, ensure_ascii=False)}\nbaud = {self.baud}\n",
            f"[meters.{json.dumps(self.id, ensure_ascii=False)}]",
            *_keys(self.meter),
        ]
        return "\n".join(lines)

    def exchanges(self) -> list[tuple[bytes, bytes]]:
        """Each request, with what was heard after it."""
        found = []
        for line in filter(str.strip, self.frames.splitlines()):
            if not (match := _FRAMES.fullmatch(line)):
                raise ValueError(f"{line.strip()[:60]!r} is not a time, a request and its reply")
            found.append((bytes.fromhex(match[1]), bytes.fromhex(match[2])))
        return found


def write_recording(meter: Meter, link: RecordingLink) -> str:
    driver = meter.driver
    keys: dict[str, Any] = {"model": driver.model, "protocol": driver.protocol}
    keys |= {"address": driver.address} if driver.addresses else {}
    keys |= {option: True for option in driver.options if getattr(driver.settings, option)}
    if driver.needs_volume_weight:
        keys["channels"] = {channel: {"volume_weight": float(weight)} for channel, weight in driver.weights.items()}
    head = {"format": 1, "id": meter.id, "baud": meter.bus.line.settings.baud, "lag": round(link.usual_lag, 3)}
    lines = [
        f"# Recorded by {NAME} {__version__}. To play it back: {NAME} simulate --replay FILE",
        *_keys(head | {"meter": keys}),
        "# Seconds from the start, > the request, < all that came back.",
        'frames = """',
        *(f"{a.at:7.3f} > {a.request.hex(' ')} < {a.heard.hex(' ')}".upper().rstrip() for a in link.attempts),
        '"""\n',
    ]
    return "\n".join(lines)


def read_recording(path: Path) -> Recording:
    cure = f"Record it again with `{NAME} verify METER --output FILE`"
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise BadRequest(f"cannot read {path}: {error.strerror}. Check the name after --replay") from None
    if len(content) > _MOST_BYTES:
        raise BadRequest(f"{path} is larger than 1 MB, which no recording is. {cure}")
    try:
        recording = Recording.model_validate(tomllib.loads(content.decode("utf-8-sig")))
        recording.exchanges()
        validate(tomllib.loads(recording.configuration("/dev/null")), path)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        flaw = f"{first['loc'][0]}: {first['msg']}"
    except ConfigError as error:
        flaw = error.mistakes[0].message
    except (ValueError, TypeError, RecursionError) as error:
        flaw = str(error)
    else:
        return recording
    raise BadRequest(f"{path} is damaged, or no recording: {flaw}. {cure}")


def _keys(table: dict[Any, Any], prefix: str = "") -> list[str]:
    lines = []
    for key, value in table.items():
        name = prefix + (str(key) if re.fullmatch(r"\w+", str(key), re.ASCII) else json.dumps(key, ensure_ascii=False))
        is_table = isinstance(value, dict)
        lines += _keys(value, f"{name}.") if is_table else [f"{name} = {json.dumps(value, ensure_ascii=False)}"]
    return lines
