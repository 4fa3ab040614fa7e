"""The page's volumes in plant life: each is right, or says where it stands that it is not whole."""

import html
import re
from decimal import Decimal

import pytest

from agent.history.collect.archive_sync import ArchiveSync
from agent.periods import DAY, HOUR
from agent.simulator.world import Pipe
from tests.support.configs import echo, us800, us800_4
from tests.support.months import END, make_meter, may
from tests.support.visitor import ServerlessPages

TEXT = '<b onclick="x">seal</b> {{ 7*7 }} {0}'


def steady(kind, now, **more):
    """A meter that passes 10 m³ an hour."""
    return make_meter(kind, now, mean=10, swing=0, **more)


def running_volumes(visitor):
    """What the first card says of today and of this month."""
    return re.search(r"Today, m³ (.*?) This month, m³ (.*?) (Level|History|Channel)", visitor.page("/").text).groups()[
        :2
    ]


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def table(visitor, query):
    """The first channel's cells by their rows' names, and its total under "Total"."""
    page = visitor.page(f"/meters/m?{query}").body.decode()
    cells = re.findall(r'<th scope="row">(.*?)</th>\s*<td class="number">(.*?)</td>', page)
    total = re.search(r'<strong class="total">(.*?)</span>', page)
    return {words(name): words(cell) for name, cell in cells} | {"Total": words(total[1]) if total else "—"}


def number(cell):
    return Decimal(cell.split()[0].replace("—", "0"))


def bars(visitor, query):
    page = visitor.page(f"/meters/m?{query}").body.decode()
    return re.findall(r'class="(bar[a-z ]*)"', page.partition('class="chart"')[2].partition("</svg>")[0])


def test_during_the_first_download_every_figure_is_true_or_loading(wire, site, monkeypatch):
    pages, seen, sheets = ServerlessPages(monkeypatch), set(), set()
    running = site(wire(steady("us800-4", END + 5.5 * HOUR)), us800_4(), 35, steps=False, web={})
    running.poll()
    for worker in running.service.workers:
        if not worker.name.startswith(("archives", "poll")):
            worker.run_once()

    def look(*news):
        seen.update(running_volumes(pages.visitor()))
        answer = pages.visitor().get("/meters/m/report.csv?month=2026-05")
        top = answer.text.partition("Organisation")[0]
        if answer.status == 200:
            sheets.add(("still being fetched" in top, '"Volume, m³",7440.000' in answer.text))

    look()
    book = ArchiveSync._book
    monkeypatch.setattr(ArchiveSync, "_book", lambda *arguments: (book(*arguments), look()))
    running.work()
    assert seen == {"— loading", "55.000"}
    assert sheets == {(True, False), (False, True)}


def test_after_three_days_off_today_says_whose_water_it_holds(wire, visit):
    running, _ = visit(line := wire(steady("us800", may(10, 12))), us800(1))
    running.live(2)
    running.stop()
    running.skip(3 * DAY)
    running, visitor = visit(line, us800(1))
    today, month = running_volumes(visitor)
    assert (round(number(today)), today.partition(" ")[2]) == (720, "partial, since 2026-05-10 14:00")
    assert (round(number(month)), month.partition(" ")[2]) == (740, "partial, since 2026-05-10 12:00")
    running.live(12)
    assert re.fullmatch(r"20\.0\d\d", running_volumes(visitor)[0])


@pytest.mark.parametrize("kind", ["us800", "us800-4"])
def test_a_swap_to_a_counter_800_higher_adds_no_water(kind, wire, visit):
    line = wire(old := steady(kind, may(10) - HOUR, installed=may(1)))
    running, visitor = visit(line, us800(1) if kind == "us800" else us800_4())
    running.live(7)
    old.is_dead = True
    running.step(60)
    new = steady(kind, 0, installed=may(10, 6.5), **({} if kind == "us800" else {"serial": 815}))
    new.clock, new.pipes[0].jumps = old.clock, [(0, old.counts(1, may(10, 6)) + 800_000)]
    line.meters = [new]
    running.skip(may(10, 6.9) - running.clock.now())
    running.poll()
    assert round(number(running_volumes(visitor)[0])) == 60  # Nothing of the new meter is booked yet.
    running.work()
    running.go_to(may(10, 7.78))
    today, _ = running_volumes(visitor)
    assert (round(number(today), 1), "partial" in today) == (Decimal("68.8"), True)


def test_after_a_reset_today_goes_on(wire, visit):
    running, visitor = visit(wire(meter := steady("us800", may(10) - HOUR)), us800(1))
    running.live(7)
    meter.pipes[0].jumps.append((may(10, 6.05), -meter.counts(1, may(10, 6.05))))
    volumes = []
    for hour in (6.1, 6.2, 6.7, 8.1):
        running.go_to(may(10, hour))
        volumes.append(running_volumes(visitor)[0])
    assert [round(number(volume)) for volume in volumes] == [60, 61, 66, 80]
    assert all("partial" in volume for volume in volumes)
    assert re.search(r"The counter moved by -[\d.]+ m³, which were not counted", visitor.page("/meters/m").text)


def test_a_meter_that_is_offline_has_its_volumes_until_its_last_reading(wire, visit):
    running, visitor = visit(wire(meter := steady("us800-4", may(2, 14.5))), us800_4(), days=3)
    assert running_volumes(visitor) == ("145.000", "385.000")
    meter.is_dead = True
    running.step(2 * HOUR)
    assert running_volumes(visitor) == tuple(f"{volume}.000 partial, until 2026-05-02 14:30" for volume in (145, 385))


def test_notes_show_in_every_figure_and_stay_text(wire, visit):
    notes = [
        {"from": "2026-05-02 02:00", "to": "2026-05-02 04:00", "volume": 5, "text": TEXT},
        {"from": "2026-05-01 02:00", "to": "2026-05-01 04:00", "text": "only words"},
    ]
    _, visitor = visit(wire(steady("us800-4", may(2, 5.5))), us800_4(notes=notes), days=3)
    assert running_volumes(visitor) == ("40.000 5.000 calculated", "280.000 5.000 calculated")
    hours = table(visitor, "period=hour")
    assert list(hours.values()) == [*["10.000"] * 2, *["2.500 calculated"] * 2, "10.000", "35.000 5.000 calculated"]
    assert bars(visitor, "period=hour") == ["bar", "bar", "bar calculated", "bar calculated", "bar"]
    assert table(visitor, "period=day")["2026-05-02"] == "35.000 partly calculated"
    assert table(visitor, "period=month")["May 2026"] == "275.000 partly calculated"
    for period in ("hour", "day", "month"):
        answer = visitor.page(f"/meters/m?period={period}")
        assert f"“{TEXT}”. The volume of that time is given as 5 m³." in answer.text
        assert "The meter counted 20.000 m³, which a note has replaced." in answer.text
        assert ("only words" in answer.text, b"<b " in answer.body) == (period != "hour", False)
    assert {visitor.get("/meters/m/notes", method).status for method in ("POST", "PUT")} == {405}


def test_hours_add_up_to_days_and_days_to_months_as_in_the_report(wire, visit):
    """The agent is off across midnight, and then across the month's end."""
    running, visitor = visit(wire(steady("us800", may(29, 20))), us800(1))
    for moment in (may(29, 21), may(30, 3), may(31), may(31, 20), END + 2 * HOUR, END + 3 * HOUR):
        running.go_to(moment)
    months, days = table(visitor, "period=month"), table(visitor, "period=day&at=2026-05-01")
    assert [months[name] for name in ("May 2026", "June 2026")] == ["480.000 partial", "70.000 partial"]
    assert months["Total"] == "550.000 partial, since 2026-05-29 20:00"
    assert days["Total"] == "480.000 partial, since 2026-05-29 20:00, until 2026-05-31 20:00"
    for day, volume in (("2026-05-29", 10), ("2026-05-30", 270), ("2026-05-31", 200)):
        hours = table(visitor, f"period=hour&at={day}")
        assert number(days[day]) == number(hours.pop("Total")) == sum(map(number, hours.values())) == volume
    assert bars(visitor, "period=month") == ["bar rough"] * 2
    assert '"Volume, m³",480.000' in visitor.page("/meters/m/report.csv?month=2026-05").body.decode()


def test_what_is_still_being_fetched_is_marked_at_every_zoom(wire, visit):
    running, visitor = visit(wire(steady("us800-4", may(20, 5.5), installed=may(18, 12))), us800_4(), days=3)
    running.history.has_all_the_past = False
    assert running_volumes(visitor) == ("55.000", "— loading")
    assert bars(visitor, "period=day") == ["bar fetching", "bar", "bar"]
    assert table(visitor, "period=day")["2026-05-18"] == "120.000 loading"
    assert table(visitor, "period=month")["Total"] == "410.000 loading, since 2026-05-18 12:00"
    running.history.has_all_the_past = True
    assert running_volumes(visitor) == ("55.000", "415.000 partial, since 2026-05-18 12:00")


def test_the_page_lists_a_silence_that_the_archive_has_filled(wire, visit):
    running, visitor = visit(wire(meter := steady("echo", may(2, 5.5))), echo(), days=3, incidents={"after": 5})
    meter.is_dead = True
    running.live(3)
    meter.is_dead = False
    running.live(2)
    page = visitor.page("/meters/m").text
    assert ("2026-05-02 100.0 no answer" in page, "The meter does not answer" in page) == (True, True)
    assert "no answer" not in visitor.page("/meters/m/report.csv?month=2026-05").text


@pytest.mark.parametrize("working", [1, 2])
def test_a_channel_that_reads_zeros_holds_up_no_other(working, wire, visit, monkeypatch):
    meter = steady("us800", may(31, 21))
    meter.pipes.append(Pipe(10, 0, 0.001))
    registers, idle = meter.registers, {1: 0x220, 2: 0x200}[working]
    monkeypatch.setattr(meter, "registers", lambda first, now: bytes(14) if first == idle else registers(first, now))
    running, visitor = visit(wire(meter), us800(1, channels=(1, 2)))
    for hour in range(22, 27):
        running.go_to(may(31, hour))
    assert "Report for May 2026" in visitor.page("/").text
    page = visitor.page("/meters/m?at=2026-05-31")
    total = re.search(rf"Channel {working}\. Volume, m³ Total (\S+)", page.text)[1]
    assert total == {1: "30.000", 2: "29.998"}[working]  # The first poll doubts the zeros before it gets to channel 2.
    assert b'value="2026-05"' in page.body
    assert f'"Volume, m³",{total}' in visitor.page("/meters/m/report.csv?month=2026-05").body.decode()
