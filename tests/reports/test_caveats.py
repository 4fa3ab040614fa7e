"""Nothing is set aside in silence, and the commands that the sheet prints put its figures right."""

import re
import shlex
from decimal import Decimal
from functools import partial
from zoneinfo import ZoneInfo

import pytest

from agent.periods import HOUR
from agent.polling.plant import Plant
from agent.simulator.world import Pipe
from tests.reports.figures import days, passed, reconciles
from tests.support.clocks import instant
from tests.support.configs import config, echo, us800, us800_4
from tests.support.memory_wire import opener
from tests.support.months import START, make_meter, may
from tests.support.process import write_config


class Owner:
    """Reads the sheet of some days at the command line, and types the commands that it prints."""

    def __init__(self, cli, path, meter_id, first, last):
        self._cli, self._path = cli, path
        self._report = ("--from", first, "--to", last, "--", meter_id)
        self._read()

    def follow(self):
        assert self.commands
        self.type(*self.commands)

    def type(self, *commands):
        for command in commands:
            _, name, *arguments = shlex.split(command)
            self._run(name, *arguments)
        self._read()

    def _read(self):
        table = self._run("report", *self._report)
        self.words = " ".join(table.split())
        self.commands = re.findall(r"(?m)^ +(flowmeter2mqtt .*)$", table)
        self.volumes = [Decimal(volume) for volume in re.findall(r"(?m)^Volume, m³ +(\S+)$", table)]

    def _run(self, name, *arguments):
        result = self._cli(name, "--config", self._path, *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout


@pytest.fixture
def owner(tmp_path, cli, monkeypatch):
    def start(line, meter_settings, first="2026-05-01", last="2026-05-05", meter_id="m", **overrides):
        plant = partial(Plant, clock=line.meters[0].clock, open_port=opener(line))
        monkeypatch.setattr("agent.cli.report.Plant", plant)
        path = write_config(tmp_path, config(line, {meter_id: meter_settings}, **overrides), None)
        return Owner(cli, path, meter_id, first, last)

    return start


def note(start, end, **keys):
    return {"from": f"2026-05-{start}", "to": f"2026-05-{end}"} | keys


def back_from_the_bench(wire, site, **settings):
    """A meter that passes 10 m³ an hour leaves on the 2nd, runs on a bench for six hours, and is back on the 4th."""
    outages = [(may(2, 8), may(3, 9)), (may(3, 15), may(4, 12))]
    line = wire(make_meter("us800-4", may(2, 7.5), swing=0, outages=outages))
    running = site(line, us800_4(**settings), days=2)
    for moment in (may(4, 12), may(6) + 10, may(6, 1) + 10):
        running.go_to(moment)
    return line, running


def test_water_from_a_bench_is_remarked_and_the_printed_note_takes_it_out(wire, site, owner):
    line, running = back_from_the_bench(wire, site)
    page = running.page(days(1, 5))
    assert ["may not be this pipe's water" in row[-1] for row in page.periods.rows] == [
        False,
        False,
        True,
        False,
        False,
    ]
    assert (page.periods.total[3], page.periods.total[-1]) == (740, "see the notes below")
    running.stop()
    reader = owner(line, us800_4())
    assert "60.000 m³ of that time are counted here, but may not be this pipe's water" in reader.words
    reader.follow()
    assert (reader.volumes, reader.commands, "may not be" in reader.words) == ([680], [], False)
    assert "the meter counted 60.000 m³ of this period, which a note has replaced" in reader.words


def test_the_command_spares_a_time_that_a_note_has_settled(wire, site, owner):
    line, running = back_from_the_bench(wire, site)
    running.stop()
    reader = owner(line, us800_4())
    reader.type("flowmeter2mqtt note m --from 2026-05-02 --to 2026-05-03T12:00 --volume 80")
    assert "30.000 m³ of that time are counted here" in reader.words
    reader.follow()
    assert (reader.volumes, reader.commands) == ([680], [])


def test_a_note_with_only_a_text_explains_the_incidents_and_settles_nothing(wire, site):
    _, running = back_from_the_bench(wire, site, notes=[note("02 00:00", "05 00:00", text="Act 12")])
    page = running.page(days(1, 5))
    assert [row[-1].endswith("Explained by a note: Act 12") for row in page.incidents.rows] == [True, True]
    assert page.notes[0] == "Note for 2026-05-02 00:00 to 2026-05-05 00:00: “Act 12”."
    assert page.notes[2].startswith("flowmeter2mqtt note m")
    assert page.notes[3].startswith("First take the note for 2026-05-02 00:00 to 2026-05-05 00:00 out")


@pytest.mark.parametrize("meter_id", ["m", "-m"])
def test_a_jump_is_named_and_the_printed_note_counts_it_on_its_own_channel(wire, site, owner, meter_id):
    meter = make_meter("us800", may(1) + 5, swing=0)
    meter.pipes.append(Pipe(1, jumps=[(may(3, 7.5), 72_996_480)]))
    line, settings = wire(meter), us800(1, channels=(1, 2))
    running = site(line, meters={meter_id: settings})
    running.live(5 * 24 + 1)
    running.stop()
    reader = owner(line, settings, meter_id=meter_id)
    amount = re.search(r"(\S+) m³ were not counted, as the counter seems to have been set", reader.words)[1]
    before = reader.volumes
    assert float(amount) == pytest.approx(72997.48, abs=0.002)
    reader.follow()
    assert (reader.volumes, reader.commands) == ([before[0], before[1] + Decimal(amount)], [])
    assert float(reader.volumes[1]) == pytest.approx(120 + 72996.48, abs=0.002)


def test_a_command_names_the_hour_that_summer_time_repeats(wire, site, owner):
    zone, repeated = ZoneInfo("Europe/Berlin"), instant("2025-10-26T01:00Z")
    meter = make_meter("us800", repeated - 6 * HOUR + 5, swing=0, zone=zone)
    meter.pipes[0].jumps.append((repeated + 1800, 50_000_000))
    running = site(line := wire(meter), us800(1), timezone=zone.key)
    running.live(32)
    running.stop()
    reader = owner(line, us800(1), "2025-10-26", "2025-10-26", timezone=zone.key)
    reader.follow()
    assert (float(*reader.volumes), reader.commands) == (pytest.approx(50_250, abs=0.002), [])


def test_the_water_between_two_meters_is_not_known_and_the_printed_note_fills_it(wire, site, owner):
    line = wire(old := make_meter("echo", may(3, 10) + 10, swing=0))
    running = site(line, echo(), days=4)
    line.meters = [make_meter("echo", 0, swing=0, installed=may(3, 14), serial="815")]
    line.meters[0].clock = old.clock
    for moment in (may(3, 14) + 10, may(3, 15) + 10, may(3, 16) + 10, may(6) + 10, may(6, 1) + 10):
        running.go_to(moment)
    running.stop()
    reader = owner(line, echo())
    assert (reader.volumes, "The water of that time is not known" in reader.words) == ([1160], True)
    reader.follow()
    assert (reader.volumes, reader.commands, "not whole" in reader.words) == ([1200], [], False)
    assert "Of that measured, m³ 1160.0 Of that calculated, m³ 40.0" in reader.words


@pytest.mark.parametrize(
    ("keys", "volume", "remark", "said"),
    [
        ({"volume": 7.5}, "967.5", "calculated", "is given as 7.5 m³"),
        ({"volume": "average"}, "1200", "calculated", "at the average pace"),
        ({"volume_weight": 0.0001}, "984", "weight by a note", "One count of that time is 0.0001 m³"),
        ({"volume": "counted"}, "1200", "", "is counted as water"),
    ],
)
def test_a_note_is_printed_and_the_figures_reconcile(wire, site, keys, volume, remark, said):
    meter = make_meter("us800-4", may(6, 1), swing=0)
    page = site(wire(meter), us800_4(notes=[note("02", "03", text="Act 12", **keys)]), days=6).page(days(1, 5))
    assert (page.periods.total[3], reconciles(page), page.alerts) == (Decimal(volume), True, [])
    assert [row[-1] for row in page.periods.rows] == ["", remark, "", "", ""]
    assert page.periods.total[-1] == ("partly calculated" if remark == "calculated" else "")
    assert ("“Act 12”" in page.notes[0], said in page.notes[0]) == (True, True)


def test_a_note_from_before_the_first_reading_makes_the_sheet_whole(wire, site):
    meter = make_meter("us800", may(2) + 5, swing=0)
    running = site(wire(meter), us800(1, notes=[note("01", "02", volume=100)]))
    running.live(25)
    page = running.page(days(1, 2))
    assert (float(page.periods.total[3]), page.alerts) == (pytest.approx(340, abs=0.002), [])
    assert (reconciles(page), page.title[:5], page.periods.rows[0][3:]) == (True, "Water", [100, None, "calculated"])


def test_a_weight_that_the_meter_has_not_answered_under_is_said_at_the_top(wire, site, owner):
    line = wire(meter := make_meter("us800-4", may(6, 1), swing=0))
    site(line, us800_4(), days=6).stop()
    assert "last answered" not in owner(line, us800_4()).words
    reader = owner(line, us800_4(weight=0.01))
    assert reader.volumes == [10 * passed(meter, START, may(6))]
    assert "as 0.01 m³, as is configured now. When the meter last answered, volume_weight was 0.001" in reader.words
