"""How far one meter's history has got, and what holds it up. History writes this, and the views only read it."""

from agent.util.signal import Signal
from agent.util.troubles import Troubles


class HistoryStatus:
    """The state of one meter's history, for its state topic, the page and the reports."""

    def __init__(self, meter_id: str, *, has_archive: bool = True) -> None:
        # The instant up to which the hours are booked. It is None until the books fit the configuration.
        self.until: int | None = None
        # Whether the archive has been fetched as far back as the configuration asks.
        self.has_all_the_past = not has_archive
        # Whether the archive's newest entries are being fetched, or are about to be.
        self.awaits_archive = has_archive
        # The seconds by which the meter's clock is ahead: 0 if it is near enough, and None if that is not known.
        self.clock_error: int | None = None
        self.troubles = Troubles(meter_id)
        self.advanced: Signal[[]] = Signal()  # when `until` has changed
