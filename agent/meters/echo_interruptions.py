"""When an ЭХО was not metering, and why, from its three tables of stops, starts and reasons."""

from agent.errors import BadReply
from agent.meters.echo_entries import ReadPage
from agent.meters.values import Interruption
from agent.protocols import echo_records as records
from agent.protocols.echo import TABLES, Read

_UNWRITTEN = 0xFF
_ATTEMPTS = 3


def read_interruptions(read_page: ReadPage) -> list[Interruption]:
    """Oldest first."""
    starts = _read_table(read_page, Read.STARTS)
    for _ in range(_ATTEMPTS):
        stops, reasons = _read_table(read_page, Read.STOPS), _read_table(read_page, Read.STOP_REASONS)
        # A restart shifts all three tables, and would pair every stop with the wrong start.
        before, starts = starts, _read_table(read_page, Read.STARTS)
        if starts == before:
            break
    else:
        raise BadReply("the meter keeps stopping and starting, faster than its log can be read")

    interruptions = []
    # Stop k goes with reason k + 1. That leaves out the last stop, which belongs to no interruption.
    for stop, start, (code,) in zip(stops, starts, reasons[1:], strict=False):
        if began := records.decode_stamp(stop):
            reason = (None, None) if code == _UNWRITTEN else (code, records.stop_reason(code))
            interruptions.append(Interruption(began, records.decode_stamp(start), *reason))
    interruptions.reverse()
    return sorted(interruptions, key=lambda interruption: interruption.start)


def _read_table(read_page: ReadPage, table: Read) -> list[bytes]:
    _, page_rows, depth = TABLES[table]
    return [row for first in range(1, depth, page_rows) for row in read_page(table, first, page_rows)]
