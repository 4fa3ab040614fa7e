"""What is assumed of a US800, for `verify`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from agent.errors import BadReply, NoReply
from agent.meters.checks import Check, CheckLink, Outcome, Verdict, as_assumed, negative_counter
from agent.meters.values import Reading
from agent.protocols import us800_frames
from agent.protocols.crc import crc16
from agent.protocols.us800_registers import CHANNEL_SIZE

_REPLY_SIZE = 2 * CHANNEL_SIZE + 5


def us800_checks(address: int, link: CheckLink, readings: Mapping[int, Reading]) -> Iterator[Check]:
    yield Check("It is a US800, and no US800-4", partial(_has_no_clock, address, link))
    yield Check("Its checksum is in Modbus's byte order", partial(_checksum_order, link))
    yield Check("Its volume is signed", partial(negative_counter, readings))


def _has_no_clock(address: int, link: CheckLink) -> Outcome:
    try:
        link.ask(replace(us800_frames.read_clock(address), may_go_unanswered=True))
    except (NoReply, BadReply):
        return Verdict.CONFIRMED, "it has no clock"
    return Verdict.DIFFERS, 'it has a clock, so it is a US800-4, whose registers differ. Set model = "us800-4"'


def _checksum_order(link: CheckLink) -> Outcome:
    for heard in link.replies():
        for offset in range(len(heard) - _REPLY_SIZE + 1):
            frame = heard[offset : offset + _REPLY_SIZE]
            crc = crc16(frame[:-2])
            if frame[-2:] in (crc, crc[::-1]) and crc != crc[::-1]:
                is_usual = frame[-2:] == crc
                return as_assumed(is_usual, "the low byte is first" if is_usual else "the high byte is first")
    return Verdict.OPEN, "its checksums so far read the same both ways"
