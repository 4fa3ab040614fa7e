"""What becomes of a finished month's files: they are revised and kept, and never replaced by ones that know less."""

import json
import logging
import re
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from agent.note import Note
from agent.periods import DAY, HOUR
from agent.reports import filed, month_files
from agent.reports.filed import Transcript
from agent.simulator.world import Pipe
from tests.support.configs import echo, us800, us800_4
from tests.support.consumers import BASE
from tests.support.months import END, MAY, make_meter, may

MAYS_FILES = {"m-2026-05.xlsx", "m-2026-05.html", "m-2026-05.csv"}


class Office:
    """A US800 that passes 10 m³ an hour, and the agent that has read it from 28 May and has filed that month."""

    def __init__(self, wire, site, state):
        self.meter = make_meter("us800", may(28), swing=0)
        self.meter.pipes.append(Pipe(1, 0, 0.001))
        self.state, self.folder = state, state / "flowmeter2mqtt.reports"
        self._line, self._site = wire(self.meter), site

    def file_may(self, settings=None, **more):
        self.start(settings, **more)
        for hours in range(6, 4 * 24 + 7, 6):
            self.running.go_to(may(28, hours))
        assert self.volume() == "960.000"
        self.announced()
        return self.files()

    def start(self, settings=None, **more):
        self.running = self._site(self._line, settings or us800(1), reports={"monthly": True}, **more)

    def files(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir()}

    def volume(self, name="m-2026-05.csv"):
        return re.search(r'\n"?(?:Volume, m³",|Объём, м³;)([\d.,]+\d)', (self.folder / name).read_text())[1]

    def announced(self, meter="m"):
        return [json.loads(own) for own in self.running.consumers.published.pop(f"{BASE}/{meter}/report", ())]

    def lose(self, *patterns):
        self.running.stop()
        for pattern in patterns:
            for path in self.state.glob(pattern):
                path.unlink()

    def set_notes(self, *notes):
        """Change the notes as the running agent's watcher does, and let five seconds pass."""
        self.running.meter.info.notes[:] = notes
        self.running.service._notes.changed.emit("m")
        self.running.run_for(5)


@pytest.fixture
def office(wire, site, tmp_path, caplog):
    caplog.set_level(logging.INFO, "agent")
    return Office(wire, site, tmp_path / "state")


def earlier(files):
    """The contents of the files with dated names."""
    return sorted(content for name, content in files.items() if name.count(".") == 2)


NOTE = {"from": "2026-05-29 00:00", "to": "2026-05-30 00:00", "volume": 40}


@pytest.mark.parametrize("has_checksums", [True, False])
@pytest.mark.parametrize(
    ("settings", "more", "volume"),
    [
        (us800(1, weight=0.01), {}, "9600.00"),
        (us800(1, name="Heating"), {}, "960.000"),
        (us800(1, notes=[NOTE]), {}, "760.000"),
        (us800(1), {"timezone": "Etc/GMT-6"}, "900.000"),
        (us800(1), {"timezone": "Etc/GMT+6"}, "1020.000"),
        (us800(1), {"language": "ru"}, "960,000"),
    ],
)
def test_a_correction_revises_the_files_and_keeps_the_earlier_ones(settings, more, volume, has_checksums, office):
    signed = office.file_may()
    office.lose(*[] if has_checksums else ["*.reports.json"])
    office.start(settings, **more)
    revised = office.files()
    assert (office.volume(), earlier(revised), len(office.announced())) == (volume, sorted(signed.values()), 1)
    assert revised["m-2026-05.2026-06-01_0000.csv"] == signed["m-2026-05.csv"] != revised["m-2026-05.csv"]
    office.start()
    assert (office.volume(), len(office.files())) == ("960.000", 9)


@pytest.mark.parametrize("checksums", ["", '{"m": {"2026-05": 1}}', '{"m": {"2026-05": "x", "1": null}}', '{"m": 1'])
def test_files_that_say_the_same_stay_whatever_the_checksums_say(checksums, office):
    signed = office.file_may()
    office.lose()
    (office.state / "flowmeter2mqtt.reports.json").write_text(checksums)
    office.running.skip(DAY)
    office.start()
    assert (office.files(), [payload["month"] for payload in office.announced()]) == (signed, ["2026-05"])


@pytest.mark.parametrize(
    ("more", "is_revised"),
    [({}, False), ({"weight": 0.01}, True), ({"place": "Yard"}, True), ({"notes": [NOTE | {"volume": 240}]}, True)],
)
def test_an_upgrade_revises_no_month_for_its_wording_alone(more, is_revised, office):
    reworded = office.file_may()["m-2026-05.csv"].replace(b"not whole", b"by the nearest readings")
    office.lose()
    (office.folder / "m-2026-05.csv").write_bytes(reworded)
    (office.state / "flowmeter2mqtt.reports.json").write_text('{"m": {"2026-05": 621627128}}')
    for _ in range(2):
        office.start(us800(1, **more))
        assert (len(office.files()), reworded in office.files().values()) == (6 if is_revised else 3, True)


@pytest.mark.parametrize("language", ["en", "ru"])
@pytest.mark.parametrize("has_checksums", [True, False])
@pytest.mark.slow
def test_a_ledger_that_was_refilled_replaces_no_richer_files(language, has_checksums, wire, site, tmp_path, caplog):
    line, state = wire(make_meter("us800-4", END + 600, swing=0)), tmp_path / "state"
    running = site(line, us800_4(), 31, reports={"monthly": True}, language=language)
    signed = {path: path.read_bytes() for path in state.glob("*.reports/*")}
    running.stop()
    for path in (*state.glob("*.sqlite3*"), *([] if has_checksums else state.glob("*.reports.json"))):
        path.unlink()
    line.meters[0].installed = may(30)  # Its archive reaches no further back.
    running.consumers.published.clear()
    running = site(line, us800_4(), 31, reports={"monthly": True})
    running.live(3)
    assert running.sheet(MAY).volume == 480
    assert ({path: path.read_bytes() for path in state.glob("*.reports/*")}, len(signed)) == (signed, 3)
    assert caplog.text.count("m: the report for 2026-05 stays as it is") == 1
    assert f"{BASE}/m/report" not in running.consumers.published

    shutil.rmtree(state / "flowmeter2mqtt.reports")
    running.live(1)
    (payload,) = map(json.loads, running.consumers.published[f"{BASE}/m/report"])
    assert (payload["channels"][0]["volume"], payload["channels"][0]["quality"]) == (480, "partial")


@pytest.mark.parametrize("lost", [(may(29, 1), may(30, 1)), (may(31, 19), END + 1)])
def test_a_lost_day_or_a_lost_closing_reading_is_knowing_less(lost, office, caplog):
    signed = office.file_may()
    office.lose("*.sqlite3*", "*.host-clock.json")
    office.running.skip(may(28) - office.running.clock.now())
    office.start()
    for moment in range(may(28, 6), END + 7 * HOUR, 6 * HOUR):
        if not lost[0] <= moment < lost[1]:
            office.running.go_to(moment)
    assert (office.files(), office.announced(), caplog.text.count("stays as it is")) == (signed, [], 1)


AS_RELEASED = """\ufeffВедомость учёта объёма воды за май 2026 г.;;;;;
Канал;2, Котельная;;;;
Период;с 01.05.2026 по 31.05.2026, UTC+00:00;;;;
Дата;Показание на начало, м³;Показание на конец, м³;Объём, м³;Наработка, ч;Примечание
01.05.2026;—;—;—;—;нет показаний
02.05.2026;—;700938,427;230,211;—;"нет питания; нет показаний 00:00–14:00"
03.05.2026;700938,427;700938,427;0,000;24,00;
На начало;02.05.2026 14:00;700708,216;;;
На конец;01.06.2026 02:00;701210,936;;;
Сформировано 01.06.2026 02:01, flowmeter2mqtt 1.0.0;;;;;
"""


def test_a_file_of_the_released_agent_tells_its_readings():
    transcript = Transcript(AS_RELEASED.encode())
    assert transcript.made == datetime(2026, 6, 1, 2, 1)
    assert transcript.readings(MAY, UTC) == {
        2: [(may(2), may(3, 1)), (may(1, -1), may(2, 15)), (END - HOUR, END + 3 * HOUR)]
    }


@pytest.mark.parametrize(
    "damage", [b"", bytes(4096), b'\xff"' + b"x" * 200_000, b"0001-01-01,1,2\n9999-12-31,1,2"], ids=len
)
def test_a_damaged_csv_is_kept_and_holds_up_no_revision(damage, office):
    office.file_may()
    (office.folder / "m-2026-05.csv").write_bytes(damage)
    office.start(us800(1, notes=[NOTE]))
    assert (office.volume(), damage in earlier(office.files())) == ("760.000", True)


def test_a_new_serial_and_a_channel_taken_out_leave_the_files_alone(office):
    signed = office.file_may(us800(1, channels=(1, 2), serial="A1"))
    assert signed["m-2026-05.csv"].count(b"Serial number,A1") == 2
    office.start(us800(1, serial="B2"))
    office.running.live(2)
    assert office.files() == signed


def test_a_channel_with_no_history_holds_up_no_others_file(office):
    office.start(us800(1, channels=(2,)))
    office.running.go_to(END)
    office.lose("*.reports/*")
    office.start(us800(1, channels=(1, 2)))
    assert office.volume() == "96.000"


def test_notes_revise_their_own_months_at_once_and_taking_them_out_restores_the_figures(office):
    signed = office.file_may()
    office.running.go_to(END + 30 * DAY)
    office.running.go_to(END + 75 * DAY)
    office.announced()
    office.set_notes(Note(may(10), may(12), text="The pump was new"))
    assert b"The pump was new" in office.files()["m-2026-05.csv"]
    office.set_notes(Note(may(10), may(12), volume=40_000_000))  # Those days have no readings.
    assert office.volume() == "1000.000"
    office.set_notes()
    restored = Transcript(office.files()["m-2026-05.csv"])
    assert restored.says_the_same_as(Transcript(signed["m-2026-05.csv"]), {})
    assert (len(earlier(office.files())), office.announced()) == (9, [])


def test_the_payload_says_what_is_not_simply_whole(wire, site):
    def channel(**more):
        running = site(line, us800_4(**more), 31, reports={"monthly": True})
        return json.loads(running.consumers.published[f"{BASE}/m/report"][-1])["channels"][0]

    line = wire(make_meter("us800-4", END + 600, swing=0))
    whole, noted = channel(), channel(notes=[NOTE])
    assert (whole["volume"], noted.keys() - whole.keys()) == (7440, {"quality", "calculated"})
    assert (noted["volume"], noted["quality"], noted["calculated"]) == (7240, "calculated", 40)


@pytest.mark.parametrize("settings", [echo(), us800_4()], ids=["echo", "us800-4"])
def test_downloads_and_the_turn_of_the_month_leave_no_earlier_versions(settings, wire, site, tmp_path):
    line = wire(make_meter(settings["model"], END - 900, outages=[(may(9, 20.5), may(11, 6.5))]))
    running = site(line, settings, 62, steps=False, reports={"monthly": True}, interval=30)
    running.run_for(2 * HOUR)
    names = {path.name for path in (tmp_path / "state").glob("*.reports/*")}
    assert names == MAYS_FILES | {name.replace("-05", "-04") for name in MAYS_FILES}


@pytest.mark.parametrize("has_checksums", [True, False])
def test_months_under_a_former_id_are_written_again_only_when_they_are_revised(has_checksums, office):
    signed = office.file_may()
    office.lose(*[] if has_checksums else ["*.reports.json"])
    office.start(meters={"new": us800(1, former_id="m")})
    (payload,) = office.announced("new")
    assert (office.files(), {Path(name).name for name in payload["files"]}) == (signed, MAYS_FILES)
    office.start(meters={"new": us800(1, former_id="m", notes=[NOTE])})
    assert (office.volume("new-2026-05.csv"), len(office.files())) == ("760.000", 6)
    assert office.files().items() >= signed.items()


class Killed(BaseException):
    pass


@pytest.mark.parametrize("files_done", range(6))
@pytest.mark.parametrize("is_undone", [False, True])
def test_a_kill_in_a_revision_spoils_nothing(files_done, is_undone, office, monkeypatch):
    signed, replacing, left = office.file_may(), filed.replacing, iter(range(files_done))

    def dying(path):
        if next(left, None) is None:
            raise Killed
        return replacing(path)

    with monkeypatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
        patch.setattr(filed, "replacing", dying)
        patch.setattr(month_files, "replacing", dying)
        office.start(us800(1, name="Heating"))
    office.start(us800(1) if is_undone else us800(1, name="Heating"))
    files = office.files()
    assert [b"Heating" in files[f"m-2026-05.{form}"] for form in ("html", "csv")] == [not is_undone] * 2
    assert set(earlier(files)) <= set(signed.values()) <= set(files.values())
    assert len(earlier(files)) <= 3
