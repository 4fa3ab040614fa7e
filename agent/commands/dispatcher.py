"""Takes requests, queues them, and sees that each gets exactly one final response.

Each meter has a lane for each kind of command, so a long download holds up neither another meter nor
this one's `read`. Lanes take turns on the bus exchange by exchange, and have a thread only while busy.
"""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Hashable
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


_MOST_WAITING = 16
_REPEAT_SECONDS = 10.0


class Responder(Protocol):
    def tell(self, response: Data) -> None:
        """Must not block."""

    def deliver(self, response: Data, abandon: threading.Event) -> Data:
        """Send a response, in several parts if need be. Return the last as it was sent, or raise Undelivered.

        This may block until the response has arrived, or `abandon` is set.
        """


def response(request_id: RequestId | None, status: str, **rest: object) -> Data:
    return {**({} if request_id is None else {"id": request_id}), "status": status, **rest}


def error_response(request_id: RequestId | None, error: Failure) -> Data:
    return response(request_id, "error", error={"code": error.code, "message": str(error)})


@dataclass(eq=False)
class _Job:
    meter: Meter
    name: str
    command: Command
    request: Request
    id: RequestId | None
    responder: Responder
    received_at: float  # monotonic
    cancelled: threading.Event = field(default_factory=threading.Event)
    final: Data | None = None
    ended_at: float = float("inf")


class Dispatcher:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._lock = threading.Condition()
        self._lanes: dict[Hashable, deque[_Job]] = {}
        self._recent: list[_Job] = []  # those with an id, while a repeat would still count as one
        self._stopping = threading.Event()
        self._bug_log = LogOnce(log)
        self.ended: Signal[[Meter, str, Data]] = Signal()  # with a command's name and its final response

    def submit(self, meter_id: str, name: str, payload: bytes, responder: Responder) -> None:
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
        job = _Job(
            meter,
            name,
            command,
            command.prepare(meter, self._plant.settings, body),
            request_id,
            responder,
            self._plant.clock.monotonic(),
        )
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
            lane.append(job)
            if request_id is not None:
                self._recent.append(job)
            if len(lane) == 1:
                threading.Thread(target=self._work, args=(lane,), name=f"{name} {meter.id}", daemon=True).start()

    def stop(self, timeout: float) -> None:
        with self._lock:
            self._stopping.set()
            for job in self._unfinished():
                job.cancelled.set()
            self._lock.wait_for(lambda: not self._unfinished(), timeout)

    def _unfinished(self) -> list[_Job]:
        return [job for lane in self._lanes.values() for job in lane]

    def _original_of(self, job: _Job) -> _Job | None:
        self._recent = [other for other in self._recent if other.ended_at + _REPEAT_SECONDS > job.received_at]
        same = (job.meter, job.name, job.id, job.request)
        return next((o for o in self._recent if (o.meter, o.name, o.id, o.request) == same), None)

    def _cancel(self, meter: Meter, body: dict[str, Any]) -> Data:
        target = CancelRequest.parse(body, meter).target
        with self._lock:
            jobs = [job for job in self._unfinished() if (job.meter, job.id, job.final) == (meter, target, None)]
            if not jobs:
                raise BadRequest(f"target: no request with this id is waiting or running on {meter.id}")
            for job in jobs:
                job.cancelled.set()
                lane = self._lanes[meter.id, job.name]
                if job is not lane[0]:
                    lane.remove(job)
                    job.final, job.ended_at = (
                        error_response(job.id, Cancelled("the command was cancelled")),
                        self._plant.clock.monotonic(),
                    )
                    job.responder.tell(job.final)
                    self.ended.emit(meter, job.name, job.final)
        return {"target": target}

    def _work(self, lane: deque[_Job]) -> None:
        while True:
            job = lane[0]
            try:
                self._finish(job, self._run(job))
            except Exception as error:  # The response could not be delivered, but perhaps the reason can.
                with job.meter.troubles.boundary("responses"), contextlib.suppress(Undelivered):
                    self._finish(job, error_response(job.id, self._as_failure(error)))
            with self._lock:
                lane.popleft()
                self._lock.notify_all()
                if not lane:
                    return

    def _finish(self, job: _Job, final: Data) -> None:
        job.final, job.ended_at = final, self._plant.clock.monotonic()
        self.ended.emit(job.meter, job.name, final)
        job.final = job.responder.deliver(final, self._stopping)

    def _run(self, job: _Job) -> Data:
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
        """An unexpected error ends only its own command, whose caller is told of it."""
        if isinstance(error, Failure):
            return error
        self._bug_log.report_bug("a command failed unexpectedly", error)
        return Failure(f"a fault in the agent ({type(error).__name__}). Its log has the details")
