"""A long past is read and booked no more often than it must be, and the bookings are the same for it."""

import random
from collections import Counter
from pathlib import Path

import pytest

from agent.config.load import validate
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.rules.dating import FOREVER
from agent.history.rules.reconcile import reconcile, survey
from agent.history.spec import channel_spec
from agent.history.store.books import Books
from agent.history.store.ledger import Addition, Ledger
from agent.history.store.revision import Reviser
from agent.meters.info import MeterInfo
from agent.observation import Continuity, Source
from tests.history.rules.plain import at, entry, history, reading
from tests.support.configs import us800_4

KEY = ("m", 1)


def watched(hour, counter, ran=None, **more):
    return reading(hour + 0.001, counter, ran, **{"continuity": Continuity.WATCHED} | more)


def fetched(hour, counter, powered, **more):
    return entry(hour, counter, powered, is_newest=True, written_after=at(hour) - 60, written_by=at(hour), **more)


def eventful(seed):
    """The readings and entries of 1500 hours, with gaps in both, resets, swaps and an untrusted host."""
    draw, readings, entries = random.Random(seed), [], []
    counter, ran, serial, unarchived, unheard = 5000, 1000, 1, 0, 0
    for hour in range(1500):
        counter, ran, more = counter + draw.randrange(5, 15), ran + 1, {}
        match draw.randrange(1000):
            case 0:
                unarchived = hour + draw.randrange(200)
            case 1:
                unheard = hour + draw.randrange(100)
            case 2:
                counter, more = 0, {"continuity": None}
            case 3:
                counter, ran, serial = 100, 50, serial + 1
            case 4:
                more = {"is_host_untrusted": True}
        if hour >= unarchived:
            entries.append(fetched(hour, counter, ran, serial=str(serial)))
        if hour >= unheard:
            more |= {"continuity": None} if hour == unheard else {}
            readings.append(watched(hour, counter, ran, serial=str(serial), **more))
    return readings, entries


@pytest.mark.parametrize("seed", range(12))
def test_the_readings_that_the_survey_spares_change_no_booking(seed):
    own = history(*eventful(seed))
    found = survey(own)
    assert own.blocks
    spared = list(reconcile(own, found))
    own.blocks = []
    assert spared == list(reconcile(own, found))


class Channel:
    """A ledger with 3300 plain hours of one meter, all booked."""

    def __init__(self, folder):
        file = {"state_dir": str(folder), "timezone": "UTC", "buses": {"a": {"port": "/dev/null"}}}
        settings = validate(file | {"meters": {"m": us800_4()}}, Path("config.toml"))
        self.books, self.meter = Books(Ledger(settings)), MeterInfo.of(settings, "m")
        self.bookkeeper = Bookkeeper([self.meter], self.books)
        self.bookkeeper.statuses["m"].awaits_archive = False
        hours = [(hour, 90_000 + 10 * hour, 9000 + hour) for hour in range(-3300, 0)]
        self.add(Source.LIVE, *(watched(*hour, serial="1") for hour in hours))
        self.add(Source.HOURLY, *(fetched(*hour, serial="1") for hour in hours))
        self.book()

    def add(self, source, *observations):
        self.books.ledger.add([Addition(KEY, source, observations)])

    def book(self):
        assert self.bookkeeper.refresh(self.meter)

    def reviser(self, **options):
        return Reviser(self.books, KEY, channel_spec(self.meter, 1), **options)


def test_a_rebuild_reads_most_live_readings_only_once(tmp_path, monkeypatch):
    channel, counts, read = Channel(tmp_path), Counter(), Ledger.read

    def counting(ledger, key, source, first, last):
        counts[source] += last + 1 - first
        return read(ledger, key, source, first, last)

    monkeypatch.setattr(Ledger, "read", counting)
    assert list(channel.reviser().rebuild().bookings) == list(channel.books.bookings(KEY))
    assert 3300 < counts[Source.LIVE] < 3700


def test_a_rebuild_books_the_last_reading_before_those_that_await_the_archive(tmp_path):
    channel = Channel(tmp_path)
    channel.add(Source.LIVE, *(watched(hour, 90_000 + 10 * hour, 9000 + hour, serial="1") for hour in range(100)))
    channel.book()
    channel.add(Source.LIVE, *(watched(hour, 90_000 + 10 * hour, 9000 + hour, serial="1") for hour in range(100, 300)))
    assert list(channel.reviser(awaits_archive=True).rebuild().bookings) == list(channel.books.bookings(KEY))


def test_a_swap_has_all_booked_anew_only_for_its_first_reading_and_its_first_entry(tmp_path):
    channel, rebuilds = Channel(tmp_path), []
    for hour in (0, 1, 2, 3, 4, 5, 6, 10, 11):
        read = reading if hour in (0, 10) else watched
        for source, make in ((Source.LIVE, read), (Source.HOURLY, fetched)):
            channel.add(source, make(hour, 7 + 10 * hour, 50 + hour, serial="2"))
            rebuilds += [(hour, source)] * (channel.reviser().revise().since == -FOREVER)
            channel.book()
            assert list(channel.books.bookings(KEY)) == list(channel.reviser().rebuild().bookings)
    assert rebuilds == [(0, Source.LIVE), (0, Source.HOURLY)]
