"""What `scan` offers to a model's probe. The probe knows what to ask, and the scanner what is safe to send."""

from typing import Any, Protocol

from agent.protocols.exchange import Exchange


class Prober(Protocol):
    def answers(self, exchange: Exchange[Any], *, is_occupied: bool = False) -> bool:
        """Whether the request gets a good reply. Models that ask the same of one address share one exchange.

        Silence is tried again only where the address `is_occupied`, since most addresses are empty.
        """

    def is_safe(self, exchange: Exchange[Any]) -> bool:
        """Whether the request may be sent at all. One that may not counts as unanswered."""

    def remark(self, text: str) -> None:
        """Tell the user something at the end of the search."""
