"""What is assumed of an ЭХО, for `verify`."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

from agent.errors import BadReply, NoReply
from agent.meters.checks import Check, CheckLink, Outcome, Verdict, as_assumed
from agent.meters.echo.driver import EchoDirect
from agent.meters.values import Reading
from agent.periods import HOUR
from agent.protocols import echo
from agent.protocols import echo_records as records
from agent.protocols.echo import Read
from agent.protocols.numbers import measured

_NEWEST_ROWS = 8
_HEADROOM = 2  # A value may pass its maximum, but not by this factor.
_TRACE = 1e-6  # of the maximum. A whole number that is read as a float comes out far smaller.
_FILLED = 0.1  # of the highest level. From there up, any channel carries more than 1/3600 of its most.

Page = Callable[[Read], list[bytes]]  # gives a table's newest rows that are written


def echo_checks(driver: EchoDirect, link: CheckLink, reading: Reading) -> Iterator[Check]:
    address = driver.address if driver.addresses else None

    @cache
    def page(table: Read) -> list[bytes]:
        rows = link.ask(echo.read_page(address, table, 1, _NEWEST_ROWS, rest=driver.settings.strict_rest))
        return [row for row in rows if not records.is_unwritten(row)]

    @cache
    def maxima() -> records.Maxima:
        return link.ask(echo.read_record(address, Read.MAXIMA, records.decode_maxima))

    yield Check("Fault code 0 means that it measures, and any other that it does not", partial(_fault_code, reading))
    if reading.counts is None:
        yield Check("It archives floats: the tank's volume, or else the level", lambda: _floats(page, maxima()))
    else:
        yield Check("Its maximum flow is in m³/s", lambda: _maximum_flow(reading, maxima()))
    yield Check("Its hourly rows have dates", partial(_dates, page, Read.HOURLY))
    yield Check("Its daily rows have dates", partial(_dates, page, Read.DAILY))
    if address is not None:
        yield Check("It sends the 36 daily rows that its maker names", partial(_long_page, driver, link))


def _fault_code(reading: Reading) -> Outcome:
    if reading.problem:
        return Verdict.OPEN, f"it reports code {reading.fault_code}. See whether its display says: {reading.fault}"
    if reading.is_blank:
        return Verdict.OPEN, "it reports no fault, and has no values either"
    return Verdict.CONFIRMED, "it reports 0, and has values"


def _maximum_flow(reading: Reading, maxima: records.Maxima) -> Outcome:
    most, flow = maxima.flow_or_stored, reading.flow or 0
    detail = f"the maximum reads {most:g}, and {flow:g} m³/h are flowing"
    if 0 < most * _HEADROOM < flow <= most * HOUR * _HEADROOM:
        return Verdict.CONFIRMED, detail
    if 0 < flow <= most and (reading.level or 0) > _FILLED * maxima.level:
        return Verdict.DIFFERS, f"{detail} at a level of {reading.level} m. So max_flow is {HOUR} times too high"
    return Verdict.OPEN, f"{detail}, which does not show the unit"


def _floats(page: Page, maxima: records.Maxima) -> Outcome:
    tank = measured(maxima.flow_or_stored)
    most, unit = (maxima.level, "m") if tank is None else (tank, "m³")
    values = [records.decode_float(row[:4]) for row in page(Read.HOURLY) if any(row[:4])]
    if not values:
        return Verdict.OPEN, "that awaits an hour with a level above zero"
    if any(value is not None and _TRACE * most < value <= _HEADROOM * most for value in values):
        return Verdict.CONFIRMED, f"its newest hour has {values[0]} {unit}, of at most {most:g}"
    return Verdict.DIFFERS, f"its newest hour would be {values[0]} {unit}, of at most {most:g}"


def _dates(page: Page, table: Read) -> Outcome:
    rows = [row for row in page(table) if any(row)]
    if stamp := next(filter(None, (records.decode_stamp(row[4:]) for row in rows)), None):
        return Verdict.CONFIRMED, f"the newest is of {stamp:%Y-%m-%d %H:%M}"
    if rows:
        return Verdict.DIFFERS, "none of the newest has a date. If its clock is not set, set it on the keypad"
    return Verdict.OPEN, "it has written none"


def _long_page(driver: EchoDirect, link: CheckLink) -> Outcome:
    rows = echo.TABLES[Read.DAILY].page_rows
    exchange = echo.read_page(driver.address, Read.DAILY, 1, rows, rest=driver.settings.strict_rest)
    for _ in range(2):
        with contextlib.suppress(NoReply, BadReply):
            link.ask(replace(exchange, may_go_unanswered=True))
            return as_assumed(True, "though that is a byte more than Modbus allows, so it is asked for fewer")
    return as_assumed(False, "it keeps to Modbus's 256 bytes, and is asked for fewer")
