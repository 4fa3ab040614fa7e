"""The `report` command, and what it writes."""

import csv
import html
import io
import re
import shutil
import subprocess
from datetime import datetime
from decimal import Decimal

import openpyxl
import pytest

from agent.periods import DAY
from agent.reports import forms
from agent.reports.forms import terminal
from tests.support.clocks import RunningClock
from tests.support.configs import config, echo, us800_4
from tests.support.echo_dumps import dumped, needs_dumps
from tests.support.months import END, KINDS, MAY, START, make_meter, may, troubled_may
from tests.support.waiting import TIMEOUT

HOSTILE = '=HYPERLINK("x")<script>{{ 7*7 }}\x1b[2J'
MARKUP = "=A1<script>{{ 7*7 }}</r>"


def cells(content):
    return [
        [cell for cell in row if cell.value is not None] for row in openpyxl.load_workbook(io.BytesIO(content)).active
    ]


@pytest.mark.parametrize("language", ["en", "ru"])
def test_every_form_says_the_same_and_names_stay_text(wire, site, language):
    note = {"from": "2026-05-09", "to": "2026-05-12", "text": MARKUP, "volume": "counted"}
    names = {"meter": {"name": HOSTILE, "place": "<r>&</r>", "notes": [note]}, "reports": {"organisation": "@x"}}
    page = troubled_may(wire, site, "echo", language=language, **names)[0].page(MAY)
    book, printable, delimited = (forms.render(suffix, [page], "") for suffix in forms.MODULES)
    rows = list(csv.reader(io.StringIO(delimited.decode("utf-8-sig")), delimiter=";" if language == "ru" else ","))
    texts = {
        "table": " ".join(terminal.render([page], "").split()),
        "page": html.unescape(printable.decode()),
        "csv": " ".join(cell for row in rows for cell in row),
        "workbook": " ".join(str(cell.value) for row in cells(book) for cell in row),
    }
    expected = [
        *page.notes,
        *(row[-1] for row in (*page.periods.rows, *page.incidents.rows)),
        page.show(HOSTILE),
        "<r>&</r>",
    ]
    assert [(form, text) for form, whole in texts.items() for text in expected if text not in whole] == []
    assert not re.search(r"<script|\x1b|(src|href)=\"(?!data:)", printable.decode())
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "@"))]
    assert {cell.data_type for row in cells(book) for cell in row} == {"s", "n", "d"}
    first_day = ["01.05.2026", "771108,9"] if language == "ru" else ["2026-05-01", "771108.9"]
    assert first_day in [row[:2] for row in rows]
    assert sum(MARKUP in text for text in expected) == 2  # The note is printed, and explains a loss of power.
    worded = (text.replace(MARKUP, "") for text in expected[:-2] if not text.startswith("flowmeter2mqtt note"))
    wording = " ".join(worded).replace("слова average", "")
    assert bool(re.search("[a-z]{4}", wording)) == (language == "en")


def test_the_workbook_has_numbers_and_dates_and_is_set_up_for_printing(wire, site):
    page = site(wire(make_meter("echo", END + 4000)), echo(), days=33).page(MAY)
    content = forms.render(".xlsx", [page], "")
    day, opening, _, volume, *_ = next(row for row in cells(content) if row and row[0].is_date)
    assert (day.value, opening.number_format) == (datetime(2026, 5, 1), "0.0")
    assert Decimal(str(volume.value)) == page.periods.rows[0][3]
    sheet = openpyxl.load_workbook(io.BytesIO(content)).active
    assert (sheet.page_setup.paperSize, sheet.sheet_properties.pageSetUpPr.fitToPage) == (9, True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_each_channel_prints_on_one_sheet_however_bad_its_month(wire, site, tmp_path):
    outages = [(may(1 + n / 3, 7.5), may(1 + n / 3, 9.5)) for n in range(90)]
    meter = make_meter("echo", END + 4000, outages=outages)
    running = site(wire(meter), echo(name="Очистные сооружения " * 4), days=33, language="ru")
    assert sheets_of_paper([running.page(MAY)] * 2, tmp_path) == 2


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("language", ["en", "ru"])
def test_a_month_with_notes_and_commands_prints_on_one_sheet(wire, site, tmp_path, language):
    outages = [(may(8, 8), may(9, 9)), (may(9, 15), may(10, 12)), (may(31, 20.5), END + 3000)]
    meter = make_meter("echo", may(8, 7.5), outages=outages)
    meter.pipes[0].jumps += [(may(20, 7.5), -meter.counts(1, may(20, 7.5)))]
    notes = [
        {"from": "2026-05-03", "to": "2026-05-05", "text": "Ремонт задвижки, акт № 12 " * 3, "volume": "average"},
        {"from": "2026-05-25", "to": "2026-05-26", "text": "Промывка", "volume": 12.5},
    ]
    running = site(wire(meter), echo(notes=notes), days=9, language=language)
    for moment in (may(10, 12), END + 4000, END + 8000):
        running.go_to(moment)
    page = running.page(MAY)
    assert (len(page.alerts), sum(note.startswith("flowmeter2mqtt note") for note in page.notes)) == (1, 2)
    assert sheets_of_paper([page], tmp_path) == 1


def sheets_of_paper(pages, tmp_path):
    (tmp_path / "page.html").write_bytes(forms.render(".html", pages, ""))
    options = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}"]
    command = ["chromium", *options, "--print-to-pdf=page.pdf", "page.html"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=TIMEOUT)
    return len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes()))


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_the_ledger_is_enough_and_what_it_lacks_is_asked_of_the_meter(wire, site, report, kind):
    line = wire(make_meter(kind, END + DAY + 4000, outages=[(may(3, 20.5), may(5, 6.5))]))
    settings, tables = KINDS[kind][2], []
    for days in (None, 12, 40):
        if days:
            site(line, settings, days=days).stop()
        line.heard.clear()
        status, table, _ = report(line, settings, "--month", "2026-05")
        assert (status, bool(line.heard)) == (0, days != 40)
        tables.append([text for text in table.splitlines() if not text.startswith("Made on")])
    assert tables[0] == tables[1] == tables[2]
    meter = line.meters[0]
    volume = (meter.counts(1, END) - meter.counts(1, START)) * Decimal(str(meter.pipes[0].weight))
    assert f"Volume, m³ {volume}" in [" ".join(text.split()) for text in tables[0]]


def test_it_asks_through_the_agent_that_holds_the_port(real_wire, service, mqtt, broker, report):
    line = real_wire(meter := make_meter("us800-4", END + 4000, clock_type=RunningClock))
    service(config(line, {"m": us800_4()}, interval=3600), meter.clock)
    mqtt.state("m/1/state")
    mqtt.await_payload("agent/availability", b"online")
    status, table, _ = report(line, us800_4(), broker_port=broker.port)
    assert (status, "—" in table, str(meter.serial) in table) == (0, False, True)


def test_a_dead_meter_costs_only_what_the_ledger_lacks(wire, site, report):
    line = wire(meter := make_meter("us800-4", END + 4000))
    site(line, us800_4(), days=10).stop()
    meter.is_dead = True
    status, table, error = report(line, us800_4(), "--from", "20.05.2026", "--to", "2026-05-31")
    assert (status, "the meter cannot be asked" in error, "readings begin only at" in table) == (0, True, True)
    assert re.findall(r"(?m)^2026-05-(\d\d)", table)[::11] == ["20", "31"]
    status, _, error = report(line, us800_4(), "--month", "2026-03")
    assert (status, "holds nothing of 2026-03" in error) == (1, True)


@needs_dumps
@pytest.mark.parametrize(
    ("name", "day", "row"),
    [
        ("field", "2018-01-29", r"2018-01-29 07:00 +39798.1 +39802.7 +4.6 "),
        ("bench", "2007-12-25", "17:16  2007-12-26 11:26  Power off"),
    ],
)
def test_real_archives(wire, report, name, day, row):
    _, table, _ = report(wire(dumped(name, None)), echo(), "--from", day, "--to", day, "--period", "hour")
    assert re.search(row, table)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--from 2026-02-30", 2, "there is no such day"),
        ("--month 2026-13", 2, "write a month"),
        ("--month 9999-12", 2, "2000 to 2099"),
        ("--from 2026-05-02 --to 2026-05-01", 2, "reversed"),
        ("--to 2026-05-01", 2, "or the first day"),
        ("--month 2099-01", 2, "no finished hour yet"),
        ("--from 2001-01-01 --to 2003-01-01 --period hour", 2, "at most 366 days"),
        ("--channels 3", 2, "no channel 3"),
        ("--output x.pdf", 2, ".xlsx, .html, .csv"),
        ("--output /nowhere/x.csv", 1, "there is no folder"),
    ],
)
def test_bad_input_is_named_and_touches_no_meter(wire, report, arguments, status, message):
    line = wire(make_meter("us800-4", END))
    result = report(line, us800_4(), *arguments.split())
    assert (result[0], message in result[2], list(line.heard)) == (status, True, [])


def test_a_failed_report_leaves_the_file_whole(wire, site, report, tmp_path):
    line = wire(make_meter("us800-4", END + 4000))
    site(line, us800_4(), days=33).stop()
    settings, path = us800_4(), tmp_path / "May.XLSX"
    assert report(line, settings, "--month", "2026-05", "--output", path)[0] == 0
    before = path.read_bytes()
    (tmp_path / ".May.XLSX.new").symlink_to("/dev/full")
    status, _, error = report(line, settings, "--month", "2026-05", "--output", path)
    assert (status, "No space left" in error, path.read_bytes()) == (1, True, before)
