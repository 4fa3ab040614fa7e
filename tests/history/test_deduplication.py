"""Which found incidents are news, and which are logged ones at other dates. Times are hours."""

import contextlib

import pytest

from agent.history.incidents.deduplication import Found, record_once
from agent.history.incidents.journal import Journal
from agent.history.store.ledger import Ledger
from agent.history.store.logbook import Incident, Kind, Logbook, Told
from agent.periods import HOUR
from tests.support.configs import config, echo


@pytest.mark.parametrize(
    ("kind", "logged", "found", "kept", "news"),
    [
        pytest.param(Kind.FAULT, [(10, 11)], [(15, 16)], [(15, 16)], [], id="a fault has moved"),
        pytest.param(Kind.FAULT, [(10, 12)], [(11, 13)], [(11, 13)], [], id="by less than its length"),
        pytest.param(Kind.FAULT, [(10, 11), (15, 16)], [(15, 16), (20, 21)], [(15, 16), (20, 21)], [], id="two have"),
        pytest.param(Kind.FAULT, [(10, 11)], [(15, 17)], [(10, 11), (15, 17)], [(15, 17)], id="another length"),
        pytest.param(Kind.FAULT, [(10, 11)], [(11.25, 12)], [(10, 11)], [], id="the agent saw it too"),
        pytest.param(Kind.POWER, [(10, 15)], [(5, 7)], [(5, 7)], [], id="a loss that was cut off has moved"),
        pytest.param(Kind.POWER, [(10.25, 10.5)], [(10, 11)], [(10.25, 10.5)], [], id="finer dates stay"),
        pytest.param(Kind.POWER, [(10, 11)], [(10, 11), (15, 16)], [(10, 11), (15, 16)], [(15, 16)], id="a second"),
        pytest.param(Kind.POWER, [(1, 2)], [(5, 6)], [(1, 2), (5, 6)], [(5, 6)], id="before the evidence"),
        pytest.param(Kind.POWER, [(10, 11)], [(40, 41)], [(10, 11), (40, 41)], [(40, 41)], id="too far for a zone"),
    ],
)
def test_a_found_incident_is_recorded_once(wire, make_settings, kind, logged, found, kept, news):
    def incidents(spans):
        return [Incident(kind, None, int(start * HOUR), int(end * HOUR), "stopped") for start, end in spans]

    ledger, told = Ledger(make_settings(config(wire(), {"m": echo()}))), []
    with contextlib.closing(ledger.database):
        logbook = Logbook(ledger)
        logbook.store("m", dict.fromkeys(incidents(logged), Told.ALL))
        journal = Journal("m", logbook)
        for _ in range(2):
            record_once(Found(2 * HOUR, 50 * HOUR, incidents(found)), journal)
            journal.tell(lambda incident: told.append(incident) or True, lambda incident: False)
            journal.save()
        assert (logbook.incidents("m", 0, 50 * HOUR), told) == (incidents(kept), incidents(news))
