"""What a driver has measured about its meter, as numbers that a JSON file can keep."""

from collections.abc import Callable


class Findings:
    def __init__(self) -> None:
        self.known: dict[str, object] = {}
        self.on_news: list[Callable[[str], None]] = []

    def belong_to(self, serial: str | None) -> None:
        """Another meter may have another firmware."""
        if serial is not None and serial != self.known.get("serial"):
            self.known = {"serial": serial}

    def number(self, subject: str) -> int | None:
        value = self.known.get(subject)
        return value if isinstance(value, int) else None

    def note(self, values: dict[str, int], news: str) -> None:
        before = {subject: self.number(subject) for subject in values}
        if before != values:
            self.known = self.known | values
            for listener in self.on_news:
                listener(news if None in before.values() else f"what was measured before fits no longer. Now {news}")
