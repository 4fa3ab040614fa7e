"""The queue of commands, which sees that each request gets exactly one final response.

Each meter has a lane for each kind of command, so a long download holds up neither another meter nor this one's `read`.
Lanes take turns on the bus exchange by exchange, and have a thread only while busy.
"""

import contextlib
import logging
import math
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Protocol

from agent.bus.bus import Priority
from agent.commands.catalogue import CANCEL, Command, find_command, find_meter
from agent.commands.context import Context, Data
from agent.commands.requests import CancelRequest, Request, RequestId, parse_payload
from agent.errors import BadRequest, Busy, Cancelled, Failure, Undelivered
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

_MOST_WAITING = 16  # for one bus
_REPEAT_SECONDS = 10.0  # For this long after a command has ended, the same request with its id is a repeat.


class Responder(Protocol):
    """The way back to a request's sender."""

    def tell(self, response: Data) -> None:
        """Send a small response without blocking."""

    def deliver(self, response: Data, abandon: threading.Event) -> Data:
        """Send a response, in several parts if need be. Return the last as it was sent, or raise Undelivered.

        This may block until the response has arrived, or `abandon` is set.
        """


def response(request_id: RequestId | None, status: str, **rest: object) -> Data:
    """Make a response. It has an id only if its request had one."""
    envelope: Data = {} if request_id is None else {"id": request_id}
    return envelope | {"status": status, **rest}


def error_response(request_id: RequestId | None, error: Failure) -> Data:
    return response(request_id, "error", error={"code": error.code, "message": str(error)})


@dataclass(eq=False)
class _Job:
    """A request from its arrival until its final response."""

    meter: Meter
    name: str
    command: Command
    request: Request
    id: RequestId | None
    responder: Responder
    received_at: float  # monotonic
    cancelled: threading.Event = field(default_factory=threading.Event)
    final: Data | None = None
    ended_at: float = math.inf

    def repeats(self, other: "_Job") -> bool:
        return (self.meter, self.name, self.id, self.request) == (other.meter, other.name, other.id, other.request)


class Dispatcher:
    """Runs commands in their lanes. An unexpected error in one ends only that command."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._lock = threading.Condition()
        self._lanes: dict[tuple[str, str], deque[_Job]] = {}  # by the meter's id and the command's name
        self._recent: list[_Job] = []  # the jobs with an id that can still be repeated
        self._stopping = threading.Event()
        self._bug_log = LogOnce(log)
        self.ended: Signal[[Meter, str, Data]] = Signal()  # with a command's name and its final response

    def submit(self, meter_id: str, name: str, payload: bytes, responder: Responder) -> None:
        """Take a request as it has arrived. A bad one is refused at once, and nothing is raised."""
        request_id = meter = None
        try:
            request_id, body = parse_payload(payload)
            meter = find_meter(self._plant.meters, meter_id)
            if name == CANCEL:
                responder.tell(response(request_id, "ok", data=self._cancel(meter, body)))
            else:
                self.enqueue(meter, name, find_command(name), body, request_id, responder)
        except Exception as error:
            refusal = error_response(request_id, self._as_failure(error))
            responder.tell(refusal)
            if meter is not None:
                self.ended.emit(meter, name[:60], refusal)

    def enqueue(
        self,
        meter: Meter,
        name: str,
        command: Command,
        body: dict[str, Any],
        request_id: RequestId | None,
        responder: Responder,
    ) -> None:
        """Queue a command, or answer a repeat as its original was. Raise Failure if the command is refused."""
        request = command.prepare(meter, self._plant.settings, body)
        job = _Job(meter, name, command, request, request_id, responder, self._plant.clock.monotonic())
        with self._lock:
            if original := self._original_of(job):
                responder.tell(original.final or response(request_id, "accepted"))
                return
            if self._stopping.is_set():
                raise Cancelled("the agent is stopping")
            if sum(other.meter.bus is meter.bus for other in self._unfinished()) > _MOST_WAITING:
                raise Busy(f"{_MOST_WAITING} commands are waiting for bus {meter.bus.name}. Try later, or cancel some")
            lane = self._lanes.setdefault((meter.id, name), deque())
            if command.is_slow or lane:
                responder.tell(response(request_id, "accepted"))
            if not lane:  # This comes first, so that no job is left in a lane whose thread could not be started.
                threading.Thread(target=self._run_lane, args=(lane,), name=f"{name} {meter.id}", daemon=True).start()
            lane.append(job)
            if request_id is not None:
                self._recent.append(job)

    def stop(self, timeout: float) -> None:
        """Cancel every command, and wait up to `timeout` real seconds for their final responses."""
        with self._lock:
            self._stopping.set()
            for job in self._unfinished():
                job.cancelled.set()
            self._lock.wait_for(lambda: not self._unfinished(), timeout)

    def _unfinished(self) -> list[_Job]:
        return [job for lane in self._lanes.values() for job in lane]

    def _original_of(self, job: _Job) -> _Job | None:
        """Find the recent job that this one repeats, and forget those that are too old."""
        self._recent = [other for other in self._recent if other.ended_at + _REPEAT_SECONDS > job.received_at]
        return next(filter(job.repeats, self._recent), None)

    def _cancel(self, meter: Meter, body: dict[str, Any]) -> Data:
        """Cancel the meter's commands with the target's id. A waiting one ends here, and a running one in its lane."""
        target = CancelRequest.parse(body, meter.info).target
        with self._lock:
            jobs = [job for job in self._unfinished() if (job.meter, job.id, job.final) == (meter, target, None)]
            if not jobs:
                raise BadRequest(f"target: no request with this id is waiting or running on {meter.id}")
            for job in jobs:
                job.cancelled.set()
                lane = self._lanes[meter.id, job.name]
                if job is not lane[0]:
                    lane.remove(job)
                    final = error_response(job.id, Cancelled("the command was cancelled"))
                    job.final, job.ended_at = final, self._plant.clock.monotonic()
                    job.responder.tell(final)
                    self.ended.emit(meter, job.name, final)
        return {"target": target}

    def _run_lane(self, lane: deque[_Job]) -> None:
        """Run a lane's jobs in order until it is empty. The running job stays at its head."""
        while True:
            with self._lock:
                job = lane[0]
            with job.meter.troubles.boundary("responses"):
                self._run_and_respond(job)
            with self._lock:
                lane.popleft()
                self._lock.notify_all()
                if not lane:
                    return

    def _run_and_respond(self, job: _Job) -> None:
        try:
            self._finish(job, self._run(job))
        except Exception as error:  # The response could not be delivered, but perhaps the reason can.
            with contextlib.suppress(Undelivered):
                self._finish(job, error_response(job.id, self._as_failure(error)))

    def _finish(self, job: _Job, final: Data) -> None:
        job.final, job.ended_at = final, self._plant.clock.monotonic()
        with job.meter.troubles.boundary("last command"):  # The sender gets its response all the same.
            self.ended.emit(job.meter, job.name, final)
        job.final = job.responder.deliver(final, self._stopping)

    def _run(self, job: _Job) -> Data:
        """Run a command, and return its final response."""
        settings, meter = self._plant.settings, job.meter
        link = meter.link(Priority.COMMAND, settings.commands.attempts, job.cancelled)

        def send_part(rows: list[Data], progress: float) -> None:
            part = response(job.id, "partial", data={"rows": rows, "progress": round(progress, 3)})
            job.responder.deliver(part, job.cancelled)

        try:
            context = Context(meter, link, settings, job.received_at, send_part)
            return response(job.id, "ok", data=job.command.run(context, job.request))
        except Exception as error:
            return error_response(job.id, self._as_failure(error))

    def _as_failure(self, error: Exception) -> Failure:
        """Return the failure that the sender is told of. An unexpected error is logged once, and becomes `internal`."""
        if isinstance(error, Failure):
            return error
        self._bug_log.report_bug("a command failed unexpectedly", error)
        return Failure(f"a fault in the agent ({type(error).__name__}). Its log has the details")
