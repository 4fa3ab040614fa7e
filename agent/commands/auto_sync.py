"""Automatic correction of a meter's clock that has drifted by two minutes or more, at most once a day."""

import logging
import threading
from dataclasses import replace

from agent.commands.catalogue import COMMANDS
from agent.commands.clock import set_clock
from agent.commands.context import Context, Data
from agent.commands.dispatcher import Dispatcher
from agent.commands.requests import SetClockRequest
from agent.errors import Failure, Forbidden
from agent.periods import DAY
from agent.polling.device_info import ClockReading
from agent.polling.meter import Meter
from agent.util.files import StateFile

log = logging.getLogger(__name__)

_LEAST_DRIFT = 110  # two minutes, less a margin: the meter shows no seconds


class AutoSync:
    """Queues a `set_clock` for each meter whose clock has drifted. The time of its last write outlives a restart."""

    def __init__(self, dispatcher: Dispatcher, state_file: StateFile) -> None:
        self._dispatcher = dispatcher
        self._state_file = state_file
        self._written_at = {key: at for key, at in state_file.read().items() if isinstance(at, int | float)}
        self._considered: dict[str, ClockReading] = {}
        self._running: set[str] = set()

    def consider(self, meter: Meter) -> None:
        """Judge the meter's latest reading of its clock, unless that has been judged already."""
        reading = meter.device.clock_reading
        if reading is None or reading is self._considered.get(meter.id) or meter.id in self._running:
            return
        self._considered[meter.id] = reading
        if not _has_drifted(reading):
            meter.troubles.set("clock", None)
        elif abs(reading.host - self._last_write(meter)) >= DAY:
            self._running.add(meter.id)
            try:
                command = replace(COMMANDS["set_clock"], run=self._correct)
                self._dispatcher.enqueue(meter, "auto_sync", command, {}, None, _NoResponder())
            except Failure as failure:
                self._running.discard(meter.id)
                _warn(meter, failure)

    def _correct(self, context: Context, request: SetClockRequest) -> Data:
        meter = context.meter
        try:
            data = set_clock(context, request, within_the_hour=True, before_write=lambda: self._note_write(meter))
        except Forbidden:
            raise  # The hour is too near. The next reading of the clock tries again.
        except Failure as failure:
            _warn(meter, failure)
            raise
        finally:
            if meter.device.clock_reading:
                self._considered[meter.id] = meter.device.clock_reading
            self._running.discard(meter.id)
        meter.troubles.set("clock", None)
        log.info("%s: corrected the clock, which showed %s", meter.id, data["before"])
        return data

    def _last_write(self, meter: Meter) -> float:
        """When the meter's clock was last written to, under its present id or else its former one."""
        ids = (meter.id, meter.info.settings.former_id)
        return next((self._written_at[own] for own in ids if own in self._written_at), 0)

    def _note_write(self, meter: Meter) -> None:
        self._written_at[meter.id] = now = meter.clock.now()
        self._state_file.set(meter.id, now)


def _warn(meter: Meter, failure: Failure) -> None:
    meter.troubles.set("clock", f"its clock has drifted, and is not corrected: {failure}")


def _has_drifted(reading: ClockReading) -> bool:
    """Whether the clock is too far off, whichever second of its minute the meter is at."""
    return reading.shown is None or not -_LEAST_DRIFT - 60 < reading.shown - reading.host < _LEAST_DRIFT


class _NoResponder:
    """The responder of a command that nobody sent. The meter's last_command shows how it ended."""

    def tell(self, response: Data) -> None:
        log.debug("auto_sync: %s", response)

    def deliver(self, response: Data, abandon: threading.Event) -> Data:
        self.tell(response)
        return response
