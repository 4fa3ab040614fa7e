"""Finds the history that no configured meter or channel claims, as after a change of a meter's id."""

import logging

from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.settings import Settings

log = logging.getLogger(__name__)

_RETRY = 30.0


def describe_orphans(ledger: Ledger, settings: Settings) -> list[str]:
    """Name each unclaimed meter and channel, with the way to its history. Raise LedgerUnavailable."""
    remarks = []
    for meter_id, channel in ledger.keys():  # noqa: SIM118 (A ledger is no dictionary.)
        if meter_id not in settings.meters:
            remarks.append(
                f'the ledger has history of "{meter_id}", which is not configured. If that meter has a new id, add '
                f'former_id = "{meter_id}" to it. If it is gone, `flowmeter2mqtt report {meter_id}` shows its past'
            )
        elif channel not in settings.meters[meter_id].channel_numbers:
            remarks.append(
                f'the ledger has history of channel {channel} of "{meter_id}", which is not configured. To go on with '
                f"it, add [meters.{meter_id}.channels.{channel}]. `flowmeter2mqtt report {meter_id}` shows its past"
            )
    return list(dict.fromkeys(remarks))


class OrphanLog:
    """The job that names unclaimed history in the log, once, as soon as the ledger can be read."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings
        self._is_due = ledger.database.may_exist()

    def run(self) -> float | None:
        try:
            remarks = describe_orphans(self._ledger, self._settings) if self._is_due else []
        except LedgerUnavailable:
            return _RETRY
        self._is_due = False
        for remark in remarks:
            log.warning("%s", remark)
        return None
