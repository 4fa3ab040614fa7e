"""What is known of one meter's way with its archives."""

from collections import Counter

from agent.errors import Undecided
from agent.meters.findings import Findings
from agent.meters.us800_4_archive.filing import UNITS, Filing, measure, still_fits
from agent.meters.us800_4_archive.records import Records
from agent.periods import Period

ARCHIVE_NAMES = {Period.HOUR: "hourly", Period.DAY: "daily", Period.MONTH: "monthly"}
# In counts by which one naming fits better than the other. A single period cannot decide.
_MOST_FOR_A_PERIOD, _DECISIVE = 3, 6


class Firmware:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._lead_of_the_end: Counter[Period] = Counter()

    def filing(self, records: Records, period: Period) -> Filing:
        """It is measured unless it is known and still fits."""
        known = self._known_filing(period)
        if known is None or not still_fits(known, records, period):
            for measured, filing in measure(records, period).items():
                values = {f"{measured} closing": int(filing.is_closing), f"{measured} unit": filing.per_hour}
                name, unit = ARCHIVE_NAMES[measured], UNITS[filing.per_hour]
                self._findings.note(values, f"its {name} archive {describe(filing)}, and counts time in {unit}")
        if (known := self._known_filing(period)) is None:
            raise Undecided(
                f"its {ARCHIVE_NAMES[period]} archive has no record yet that shows how it is dated. "
                f"That awaits a full {period} with power"
            )
        return known

    def names_by_end(self, period: Period) -> bool | None:
        """Whether an increase and a mean are filed under the end of their period. None until the water has shown it."""
        known = self._findings.number(f"{period} by end")
        return None if known is None else bool(known)

    def note_naming(self, period: Period, counts_for_the_end: int) -> None:
        """By how much one period's increase fits its counters better if it is named by the end."""
        lead = self._lead_of_the_end[period] + max(-_MOST_FOR_A_PERIOD, min(counts_for_the_end, _MOST_FOR_A_PERIOD))
        self._lead_of_the_end[period] = 0 if abs(lead) >= _DECISIVE else lead
        if abs(lead) >= _DECISIVE:
            news = f"its {ARCHIVE_NAMES[period]} archive {describe_naming(lead > 0)}"
            self._findings.note({f"{period} by end": int(lead > 0)}, news)

    def _known_filing(self, period: Period) -> Filing | None:
        is_closing, per_hour = self._findings.number(f"{period} closing"), self._findings.number(f"{period} unit")
        return Filing(bool(is_closing), per_hour) if is_closing is not None and per_hour in UNITS else None


def describe(filing: Filing) -> str:
    if filing.is_closing:
        return "files a period's closing counters under its start"
    return "gives the counters at the time that is asked for"


def describe_naming(is_by_end: bool) -> str:
    return f"names an increase and a mean by the period's {'end' if is_by_end else 'start'}"
