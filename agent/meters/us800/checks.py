"""What is assumed of a US800, and of a US800-4 in DCON mode."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from agent.errors import BadReply, NoReply
from agent.meters.checks import Check, CheckLink, Outcome, Verdict, as_assumed
from agent.meters.us800.driver import Us800
from agent.meters.us800_4.dcon import Us8004Dcon
from agent.meters.values import TICK, Reading
from agent.periods import HOUR
from agent.protocols import us800_frames
from agent.protocols.crc import crc16
from agent.protocols.us800_registers import CHANNEL_SIZE

_REPLY_SIZE = 2 * CHANNEL_SIZE + 5
_LEAST_SECONDS, _MOST_SECONDS = 10, 65  # of watching a time, which the meter may bring up to date once a minute
_TOLERANCE = 0.25


def modbus_checks(driver: Us800, link: CheckLink, readings: Mapping[int, Reading]) -> Iterator[Check]:
    yield Check("It is a US800, and no US800-4", partial(_has_no_clock, driver, link))
    yield Check("Its checksum is in Modbus's byte order", partial(_checksum_order, link))
    yield Check("Its volume is signed", partial(_signed_volume, readings))


def dcon_checks(driver: Us8004Dcon, link: CheckLink, readings: Mapping[int, Reading]) -> Iterator[Check]:
    yield Check("Its times count in 0.0001 h", partial(_time_unit, driver, link))
    yield Check("A negative counter signs both of its halves", partial(_signed_volume, readings, -100_000))


def _has_no_clock(driver: Us800, link: CheckLink) -> Outcome:
    try:
        link.ask(replace(us800_frames.read_clock(driver.address), may_go_unanswered=True))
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


def _signed_volume(readings: Mapping[int, Reading], below: int = 0) -> Outcome:
    for channel, reading in readings.items():
        if (reading.counts or 0) < below and (reading.flow or 0) < 0:
            return Verdict.CONFIRMED, f"channel {channel} runs backwards, and its counter is {reading.counts}"
    return Verdict.OPEN, f"that awaits a channel that runs backwards, with a counter below {below}"


def _time_unit(driver: Us8004Dcon, link: CheckLink) -> Outcome:
    before, started = driver.read_powered_time(link), link.clock.monotonic()
    while True:
        link.pause(_LEAST_SECONDS)
        hours, seconds = driver.read_powered_time(link) - before, link.clock.monotonic() - started
        detail = f"its powered time rose by {hours / TICK:.0f} in {seconds:.0f} s"
        if abs(float(hours) * HOUR / seconds - 1) <= _TOLERANCE:
            return Verdict.CONFIRMED, detail
        if seconds >= _MOST_SECONDS:
            return (Verdict.DIFFERS, f"{detail}, so its run times are wrong") if hours else (Verdict.OPEN, detail)
