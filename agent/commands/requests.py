"""The requests of the commands, and their parsing. A request that passes here can be run on its meter."""

import json
import math
import re
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from agent.config.mistakes import reworded, unknown
from agent.errors import BadRequest
from agent.meters.info import MeterInfo
from agent.periods import Period, to_stamp
from agent.settings.times import parse_time

_LARGEST_PAYLOAD = 64 * 1024
_LONGEST_ID = 256
_SURROGATE = re.compile(r"[\ud800-\udfff]")

RequestId = str | int | float


def parse_payload(payload: bytes) -> tuple[RequestId | None, dict[str, Any]]:
    """Split a JSON payload into the request's id and its other keys. Raise BadRequest if it is no JSON object."""
    if len(payload) > _LARGEST_PAYLOAD:
        raise BadRequest(f"the payload has {len(payload)} bytes, and the limit is 64 KiB")
    try:
        text = payload.decode("utf-8-sig").strip() or "{}"
        body = json.loads(text, object_pairs_hook=_without_repeats, parse_constant=_finite, parse_float=_finite)
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"the payload is not valid JSON in UTF-8: {error}") from None
    if not isinstance(body, dict):
        raise BadRequest('the payload must be a JSON object, such as {"id": "a1"}, or empty')
    request_id = body.pop("id", None)
    if request_id is not None and (type(request_id) not in (str, int, float) or len(str(request_id)) > _LONGEST_ID):
        raise BadRequest(f"id must be a number, or text of up to {_LONGEST_ID} characters")
    return request_id, body


def _meter(info: ValidationInfo) -> MeterInfo:
    assert isinstance(info.context, MeterInfo)
    return info.context


def _time_in_meters_zone(text: object, info: ValidationInfo) -> int:
    return parse_time(text, _meter(info).zone)


Instant = Annotated[int, PlainValidator(_time_in_meters_zone)]
Item = TypeVar("Item")


class Request(BaseModel):
    """A request with no keys but its id, and the base of all others."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    @classmethod
    def parse(cls, body: dict[str, Any], meter: MeterInfo) -> Self:
        """Validate the keys against the meter. Raise BadRequest with the first few mistakes."""
        _refuse_surrogates(body)
        try:
            return cls.model_validate(body, context=meter)
        except ValidationError as invalid:
            keys = ["id", *(field.alias or name for name, field in cls.model_fields.items())]
            problems = []
            for error in invalid.errors()[:5]:
                key = str(error["loc"][0])[:60] if error["loc"] else "the request"
                if error["type"] == "extra_forbidden":
                    problems.append(f"{key}: unknown key. {unknown(key, keys)}")
                elif error["type"] == "missing":
                    problems.append(f"{key}: is missing")
                else:
                    problems.append(f"{key}: {reworded(error)}")
            raise BadRequest("; ".join(dict.fromkeys(problems))) from None


class SetClockRequest(Request):
    time: Instant | None = None
    force: bool = False

    @field_validator("time")
    @classmethod
    def _fits_the_clock(cls, time: int | None, info: ValidationInfo) -> int | None:
        meter = _meter(info)
        years = meter.model.clock_years
        if time is not None and to_stamp(time, meter.zone).year not in years:
            raise ValueError(f"the meter's clock only holds the years {years[0]} to {years[-1]}")
        return time


class ArchiveRequest(Request):
    period: Annotated[Period, Field(strict=False)]
    start: Instant | None = Field(None, alias="from")
    end: Instant | None = Field(None, alias="to")
    last: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    channels: list[int] | None = None
    fields: list[str] | None = None

    @field_validator("channels")
    @classmethod
    def _are_configured(cls, channels: list[int] | None, info: ValidationInfo) -> list[int] | None:
        return chosen(channels, list(_meter(info).channels), "channel")

    @field_validator("fields")
    @classmethod
    def _exist(cls, fields: list[str] | None, info: ValidationInfo) -> list[str] | None:
        return chosen(fields, list(_meter(info).model.row_fields), "field")

    @model_validator(mode="after")
    def _names_one_range(self) -> Self:
        if (self.start is None) == (self.last is None) or (self.last and self.end is not None):
            raise ValueError("give either `from` (with `to`, if not until now) or `last`")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise ValueError("the range is reversed or empty: `from` must be before `to`, which is exclusive")
        return self


class ReportDataRequest(ArchiveRequest):
    """A report's range, and the part of it that the ledger lacks."""

    start: Instant = Field(alias="from")
    end: Instant = Field(alias="to")
    lacking_from: Instant
    lacking_to: Instant


class ParametersRequest(Request):
    numbers: list[int] | None = None

    @field_validator("numbers")
    @classmethod
    def _exist(cls, numbers: list[int] | None, info: ValidationInfo) -> list[int] | None:
        return chosen(numbers, list(_meter(info).model.parameter_numbers), "parameter")


class VerifyRequest(Request):
    record: bool = False


class CancelRequest(Request):
    target: RequestId


def chosen(wanted: list[Item] | None, offered: list[Item], noun: str) -> list[Item] | None:
    """Return the wanted items in the meter's order, each once. Raise ValueError for one that it does not offer."""
    if wanted is None:
        return None
    if not wanted:
        raise ValueError("the list is empty. Leave the key out to get all")
    for item in wanted:
        if item not in offered:
            raise ValueError(f"the meter has no {noun} {str(item)[:60]}. Choose from: {', '.join(map(str, offered))}")
    return [item for item in offered if item in wanted]


def _refuse_surrogates(body: dict[str, Any]) -> None:
    """Refuse half of a surrogate pair in any key or value. JSON can spell one, but it is no text."""
    parts: list[object] = [body]
    for part in parts:
        if isinstance(part, dict):
            parts += [*part, *part.values()]
        elif isinstance(part, list):
            parts += part
        elif isinstance(part, str) and _SURROGATE.search(part):
            raise BadRequest(f"{part[:60]!a} holds half of a surrogate pair. Send whole characters")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError("a key stands twice")
    return table


def _finite(text: str) -> float:
    number = float(text)
    if math.isfinite(number):
        return number
    raise ValueError(f"{text[:20]} is no finite number")
