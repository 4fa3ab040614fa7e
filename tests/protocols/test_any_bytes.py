"""Any input gives a value or a named error."""

import contextlib
import json
import re
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent import settings
from agent.commands.archive_download import ArchiveDownload
from agent.commands.catalogue import COMMANDS
from agent.commands.requests import parse_payload
from agent.config.keys import SECTIONS
from agent.config.load import load, validate
from agent.config.mistakes import ConfigError
from agent.errors import BadReply, BadRequest, Failure
from agent.history.rows import as_row
from agent.history.rules.installations import Installation
from agent.history.rules.points import ChannelSpec
from agent.history.rules.reconcile import ChannelHistory, book_points, reconcile, survey
from agent.meters.echo import driver
from agent.meters.echo.archive import EchoEntries, read_interruptions
from agent.naming import slug, statistic_id
from agent.observation import Observation, Source
from agent.periods import Period, to_instant
from agent.polling.plant import Plant
from agent.protocols import dcon, echo, echo_records, modbus, us800_frames, us800_registers
from agent.util.strict_json import encode
from tests.support.configs import us800_4

NOW = datetime(2026, 6, 15)
EXCHANGES = [
    (14, modbus.read_registers(1, 0x200, 7, us800_registers.decode_channel, either_crc_order=True)),
    (4, modbus.read_registers(0, 0x240, 2, us800_registers.decode_powered_ticks)),
    (4, us800_frames.read_clock(1)),
    (4, us800_frames.read_parameter(1, 0)),
    (4, us800_frames.read_total(1, 0, Period.HOUR, NOW)),
    (6, echo.read_record(None, echo.Read.IDENTITY, echo_records.decode_identity)),
    (9, echo.read_record(1, echo.Read.MAXIMA, echo_records.decode_maxima)),
    (18, echo.read_record(None, echo.Read.LIVE, driver._decode_flow)),
    (18, echo.read_record(1, echo.Read.LIVE, driver._decode_level)),
]
WORDS = [
    "hour",
    "month",
    "us800",
    "echo",
    "modbus",
    "dcon",
    "gpio",
    "UTC",
    "10s",
    "0,1",
    "socket://a:1",
    "socket://[",
    "~x/\0",
]
TIMES = st.datetimes().map(str) | st.from_regex(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[+-]\d\d:\d\d", fullmatch=True)
SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=12) | st.sampled_from(WORDS) | TIMES
VALUES = SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.text(max_size=3), SCALARS, max_size=2)
NAMES = ["1", "a", "agent", "я"]
TABLES = {
    (): settings.Settings,
    **{(name,): section for name, section in SECTIONS.items()},
    **{("buses", name): settings.BusSettings for name in NAMES},
    **{("meters", name): settings.MeterSettings for name in NAMES},
    **{("meters", "a", "channels", name): settings.ChannelSettings for name in NAMES},
}
# Each table and each key of a configuration, as the keys that lead to it.
PLACES = [*filter(None, TABLES), *((*path, key) for path, kind in TABLES.items() for key in kind.model_fields)]


def table(model):
    keys = {field.alias or name: VALUES for name, field in model.model_fields.items()}
    return st.fixed_dictionaries({}, optional=keys)


@pytest.mark.parametrize(("size", "exchange"), EXCHANGES)
@given(data=st.data())
def test_decoders(size, exchange, data):
    with contextlib.suppress(BadReply):
        frame = exchange.find(data.draw(st.binary()) + exchange.request[:3] + data.draw(st.binary(max_size=30)))
        assert frame is None or len(frame.data) == size
    with contextlib.suppress(BadReply):
        exchange.decode(data.draw(st.binary(min_size=size, max_size=size)))


@given(st.from_regex(rb">[+-][0-9.]{6}", fullmatch=True), st.binary(max_size=5))
def test_dcon(body, noise):
    exchange = dcon.read(0, 0)
    frame = exchange.find(noise + body + b"%02X\r" % (sum(body) % 256))
    assert (frame is not None) == (body.count(b".") == 1)
    if frame:
        assert float(exchange.decode(frame.data)) == float(body[1:])


BCD = st.sampled_from([0, 1, 2, 6, 0x14, 0x15, 0x26, 0x31, 0x99, 0xFF])


@given(
    st.lists(st.tuples(st.binary(min_size=4, max_size=4), st.lists(BCD, min_size=4, max_size=4)), max_size=40),
    st.booleans(),
)
def test_an_echos_tables(entries, is_level):
    def read_page(table, first, count):
        size = echo.TABLES[table].row_size
        rows = [(value + bytes(stamp))[-size:] for value, stamp in entries][first - 1 :][:count]
        return rows + [b"\xff" * size] * (count - len(rows))

    fields, weight = (["level"], None) if is_level else (["volume", "total", "mean_flow"], 10**6)
    archive = EchoEntries(read_page, None, UTC, NOW, Observation(own_weight=weight), fields)
    observations = [entry[1] for entry in archive.between(Period.HOUR, datetime(2001, 1, 1), NOW, [1])]
    history = ChannelHistory(
        ChannelSpec(UTC, 1, False, True), lambda source, *_: enumerate(observations * (source is Source.HOURLY)), None
    )
    asking = {"in_ledger": (0, 0), "on_progress": lambda share: None, "on_failure": print}
    download = ArchiveDownload(archive, Period.DAY, (0, to_instant(NOW, UTC)), [1], fields, **asking)
    downloaded = book_points(download.points(1, history.spec), [Installation()], history.spec)
    for rows in (list(downloaded), list(reconcile(history, survey(history)))):
        assert [row.end for row in rows] == sorted({row.end for row in rows})
        assert all((row.water or 0) >= 0 and encode(as_row(1, row, fields, UTC)) for row in rows)
    assert len(read_interruptions(read_page)) <= len(entries)


@given(st.binary() | VALUES.map(lambda value: json.dumps({"id": value}).encode()))
def test_payloads(payload):
    with contextlib.suppress(BadRequest):
        assert json.loads(encode({"id": (request_id := parse_payload(payload)[0])})) == {"id": request_id}


@pytest.mark.parametrize("name", COMMANDS)
@given(data=st.data())
def test_requests(name, data):
    settings = validate(
        {"timezone": "Europe/Berlin", "buses": {"a": {"port": "/dev/null"}}, "meters": {"m": us800_4()}}, Path()
    )
    try:
        request = COMMANDS[name].prepare(
            Plant(settings).meters["m"], settings, data.draw(table(COMMANDS[name].request))
        )
    except Failure as failure:
        outcome = failure.code
    else:
        outcome = type(request)
    assert outcome in ("bad_request", "unsupported", "host_clock_unsynchronised", COMMANDS[name].request)


@given(st.booleans(), st.lists(st.tuples(st.sampled_from(PLACES), VALUES), max_size=20))
def test_settings(is_sound_at_first, changes):
    data = {"buses": {"a": {"port": "/dev/null"}}, "meters": {"a": us800_4()}} if is_sound_at_first else {}
    for (*path, key), value in changes:
        inner = data
        for name in path:
            inner[name] = dict(inner[name]) if isinstance(inner.get(name), dict) else {}
            inner = inner[name]
        inner[key] = value
    with contextlib.suppress(ConfigError):
        assert Plant(validate(data, Path("nowhere/config.toml"))).meters


@given(st.binary() | st.text("a=[]{}\"'.,1s \n\xa0#").map(str.encode))
def test_configuration_files(content):
    with tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        with pytest.raises(ConfigError):
            load(Path(file.name))


@given(st.lists(st.text("aA1_-/я", min_size=1, max_size=4), min_size=2, max_size=2, unique=True))
def test_different_names_get_different_valid_ids(names):
    assert slug(names[0]) != slug(names[1])
    assert statistic_id(names[0], "m", 1) != statistic_id(names[1], "m", 1)
    assert re.fullmatch(r"flowmeter2mqtt:[a-z0-9]+(_[a-z0-9]+)*", statistic_id(*names, 1))
