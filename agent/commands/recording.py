"""Records all that a meter sends during `verify`, in the file that `simulate --replay` plays back.

The file is TOML with the meter's own keys and its frames. No port, address of a host, name or login goes into it.
"""

import json
import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, ValidationError

from agent import NAME, __version__
from agent.config.load import validate
from agent.config.mistakes import ConfigError
from agent.errors import BadRequest, Failure
from agent.polling.link import MeterLink
from agent.polling.meter import Meter
from agent.protocols.exchange import Exchange, T
from agent.settings import Section

_TIME_LIMIT = 95  # seconds. It leaves room within two minutes for the retries of a last exchange.
_MOST_BYTES = 1_000_000
_FRAMES = re.compile(r" *[0-9]+\.[0-9]+ > ((?:[0-9A-F]{2} )+)<((?: [0-9A-F]{2})*) *", re.IGNORECASE)


class OutOfTime(Failure):
    """The time limit of a verification has passed, so nothing more is asked."""


class Attempt(NamedTuple):
    """One request, and all that was heard after it."""

    at: float  # seconds from the start
    request: bytes
    heard: bytes
    lag: float
    may_go_unanswered: bool
    is_answered: bool = False


class RecordingLink:
    """The link of one verification. It keeps to a time limit, and notes every attempt."""

    def __init__(self, link: MeterLink) -> None:
        self.attempts: list[Attempt] = []
        self.clock = link.clock
        self._link = link
        self._started = self.clock.monotonic()
        self.ends_at = self._started + _TIME_LIMIT

    def ask(self, exchange: Exchange[T]) -> T:
        if self.clock.monotonic() > self.ends_at:
            raise OutOfTime("the two minutes ran out before this was settled")
        probe = exchange.echo_probe and self._recorded(replace(exchange.echo_probe, may_go_unanswered=True))
        value = self._link.ask(self._recorded(replace(exchange, echo_probe=probe)))
        self.attempts[-1] = self.attempts[-1]._replace(is_answered=True)
        return value

    def pause(self, seconds: float) -> None:
        self._link.pause(seconds)

    def replies(self) -> list[bytes]:
        return [attempt.heard for attempt in self.attempts if attempt.is_answered]

    @property
    def usual_lag(self) -> float:
        """The median of the seconds by which the meter kept the line waiting."""
        lags = sorted(attempt.lag for attempt in self.attempts if attempt.is_answered)
        return lags[len(lags) // 2] if lags else 0.0

    def _recorded(self, exchange: Exchange[T]) -> Exchange[T]:
        def record(heard: bytes, lag: float) -> None:
            at = self.clock.monotonic() - self._started
            self.attempts.append(Attempt(at, exchange.request, heard, max(0.0, lag), exchange.may_go_unanswered))

        return replace(exchange, witness=record)


class Recording(Section):
    """The keys of a recording's file."""

    format: Literal[1]
    id: str
    baud: Annotated[int, Field(ge=300, le=4_000_000)]
    lag: Annotated[float, Field(ge=0, le=60)]
    meter: dict[str, Any]
    frames: str

    def configuration(self, port: str) -> str:
        """Make the TOML of a configuration that reads the recorded meter on that port."""
        lines = [
            f"[buses.replay]\nport = {json.dumps(port, ensure_ascii=False)}\nbaud = {self.baud}\n",
            f"[meters.{json.dumps(self.id, ensure_ascii=False)}]",
            *_toml_lines(self.meter),
        ]
        return "\n".join(lines)

    def exchanges(self) -> list[tuple[bytes, bytes]]:
        """List each request with what was heard after it."""
        found = []
        for line in filter(str.strip, self.frames.splitlines()):
            if not (match := _FRAMES.fullmatch(line)):
                raise ValueError(f"{line.strip()[:60]!r} is not a time, a request and its reply")
            found.append((bytes.fromhex(match[1]), bytes.fromhex(match[2])))
        return found


def write_recording(meter: Meter, link: RecordingLink) -> str:
    """Make the text of a recording's file."""
    driver = meter.driver
    keys: dict[str, Any] = {"model": driver.model, "protocol": driver.protocol}
    keys |= {"address": driver.address} if driver.addresses else {}
    keys |= driver.chosen_options
    if driver.needs_volume_weight:
        keys["channels"] = {channel: {"volume_weight": float(weight)} for channel, weight in driver.weights.items()}
    head = {"format": 1, "id": meter.id, "baud": meter.bus.line.settings.baud, "lag": round(link.usual_lag, 3)}
    lines = [
        f"# Recorded by {NAME} {__version__}. To play it back: {NAME} simulate --replay FILE",
        *_toml_lines(head | {"meter": keys}),
        "# Seconds from the start, > the request, < all that came back.",
        'frames = """',
        *(f"{a.at:7.3f} > {a.request.hex(' ')} < {a.heard.hex(' ')}".upper().rstrip() for a in link.attempts),
        '"""\n',
    ]
    return "\n".join(lines)


def read_recording(path: Path) -> Recording:
    """Read a recording's file. Raise BadRequest unless it can be played back."""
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


def _toml_lines(table: dict[Any, Any], prefix: str = "") -> list[str]:
    """Write a nested table as TOML lines with dotted keys."""
    lines = []
    for key, value in table.items():
        name = prefix + (str(key) if re.fullmatch(r"\w+", str(key), re.ASCII) else json.dumps(key, ensure_ascii=False))
        is_table = isinstance(value, dict)
        lines += _toml_lines(value, f"{name}.") if is_table else [f"{name} = {json.dumps(value, ensure_ascii=False)}"]
    return lines
