"""The envelope of a response, and its delivery in messages as small as the caller needs."""

import logging
import threading
from typing import Any, Protocol

from agent.commands.context import Data
from agent.commands.requests import RequestId
from agent.delivery import TooLarge
from agent.errors import Failure

log = logging.getLogger(__name__)


class Caller(Protocol):
    def tell(self, response: Data) -> None:
        """Must not block."""

    def deliver(self, response: Data, abandon: threading.Event) -> None:
        """May block until the response has arrived, or `abandon` is set. May raise Undelivered."""


def response(request_id: RequestId | None, status: str, **rest: object) -> Data:
    return {**({} if request_id is None else {"id": request_id}), "status": status, **rest}


def error_response(request_id: RequestId | None, error: Exception) -> Data:
    if not isinstance(error, Failure):
        log.error("a command failed unexpectedly", exc_info=error)
        error = Failure(f"a fault in the agent ({type(error).__name__}). Its log has the details")
    return response(request_id, "error", error={"code": error.code, "message": str(error)})


def deliver_in_parts(caller: Caller, whole: dict[str, Any], abandon: threading.Event) -> Data:
    """Rows that do not fit go ahead in partial responses. Returns the last response, as it was sent."""
    try:
        caller.deliver(whole, abandon)
    except TooLarge:
        data = whole.get("data", {})
        rows = data.get("rows", ())
        if len(rows) < (2 if whole["status"] == "partial" else 1):
            raise
        half = (len(rows) + 1) // 2
        ahead = {"rows": rows[:half], "progress": data.get("progress", 1.0)}
        deliver_in_parts(caller, {**whole, "status": "partial", "data": ahead}, abandon)
        return deliver_in_parts(caller, {**whole, "data": {**data, "rows": rows[half:]}}, abandon)
    return whole
