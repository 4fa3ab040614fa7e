import logging
import os
import time
from datetime import UTC, datetime

import pytest

from agent.config.load import load
from agent.config.mistakes import ConfigError
from agent.config.note_watcher import NoteWatcher
from agent.meters.info import MeterInfo
from agent.note import Note, VolumeRule
from agent.util.troubles import Troubles

PLANT = """timezone = "Europe/Berlin"
[buses.a]
port = "/dev/serial0"
[meters.well]
model = "us800-4"
address = 1
channels.1.volume_weight = 0.001
channels.2.volume_weight = 0.001
[meters.sewer]
model = "echo"
protocol = "modbus"
address = 2
"""
M3 = 10**6


def utc(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


def note(*lines, start='"2025-01-05"', end='"2025-01-19"', meter="well"):
    return "\n".join([f"[[meters.{meter}.notes]]", f"from = {start}", f"to = {end}", *lines, ""])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


@pytest.fixture
def notes(path):
    def notes(text, meter="well"):
        path.write_text(PLANT + text)
        return MeterInfo.of(load(path), meter).notes

    return notes


def mistakes(notes, text):
    with pytest.raises(ConfigError) as error:
        notes(text)
    return dict(error.value.mistakes)


def test_notes_come_oldest_first_in_the_meters_zone_and_in_millilitres(notes):
    later = note("channel = 2", 'text = "Поверка, акт 12"', "volume = 12.5", start="2025-07-01", end="2025-07-02")
    assert notes(later + note('volume = "counted"', "volume_weight = 0.01")) == [
        Note(utc("2025-01-04 23:00"), utc("2025-01-18 23:00"), None, None, VolumeRule.COUNTED, M3 // 100),
        Note(utc("2025-06-30 22:00"), utc("2025-07-01 22:00"), 2, "Поверка, акт 12", 12_500_000),
    ]


@pytest.mark.parametrize(
    "typed",
    [
        '"2025-01-05 08:17"',
        '"2025-01-05T08:17"',
        '"05.01.2025 08:17"',
        "5.1.2025 8:17",
        "2025-01-05 08:17",
        "2025-01-05T08:17:00",
        "2025-01-05T07:17:00Z",
        '"2025-01-05T10:17+03:00"',
    ],
)
def test_a_time_has_many_spellings(notes, typed):
    assert notes(note("text = 'x'", start=typed))[0].start == utc("2025-01-05 07:17")


@pytest.mark.parametrize(
    ("typed", "volume"),
    [("0", 0), ("12,5", 12_500_000), ('"3 м³"', 3 * M3), ("0.30000000000000004", 300_000), ("-2", -2 * M3)],
)
def test_a_volume_has_many_spellings(notes, typed, volume):
    assert notes(note("channel = 1", f"volume = {typed}"))[0].volume == volume


def test_words_need_no_quotes_and_a_text_is_one_line(notes):
    (first,) = notes(note("volume = Average", "text = 12.50"))
    assert (first.volume is VolumeRule.AVERAGE, first.text) == (True, "12.50")
    assert notes(note('text = """\none\n  two\n"""'))[0].text == "one two"


def test_a_number_belongs_to_the_only_channel_and_to_none_that_the_meter_had_before(notes):
    assert notes(note("volume = 5", meter="sewer"), "sewer")[0].channel == 1


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        (note(), "", "says nothing"),
        (note('text = " "'), "", "says nothing"),
        (note("text = 'x'", end='"2025-01-04"'), ".to", "reversed"),
        (note("text = 'x'", end='"05.01.2025 00:00"'), ".to", "empty"),
        (note("text = 'x'", end='"2199-01-01"'), ".to", "future"),
        (note("text = 'x'", end='"2025-03-30 02:30"'), ".to", "daylight saving skips"),
        (note("text = 'x'", end='"2025-10-26 02:30"'), ".to", "as in 2025-10-26T02:30+02:00"),
        (note("text = 'x'", start='"2025-02-30"'), ".from", "there is no 2025-02-30"),
        (note("text = 'x'", start="0001-01-01"), ".from", "the year must be"),
        (note("text = 'x'", start="08:00:00"), ".from", "write a time as"),
        ("[[meters.well.notes]]\nto = 2025-01-01\ntext = 'x'", ".from", "is missing"),
        (note("volume = 5"), ".channel", "Give 1 or 2"),
        (note("volume = 5", "channel = 5"), ".channel", "has channels 1 to 4"),
        (note("volume = 5", "channel = 0"), ".channel", "has channels 1 to 4"),
        (note("volume = 5", "channel = true"), ".channel", "not true or false"),
        *(
            (note("channel = 1", f"volume = {volume}"), ".volume", "up to a billion")
            for volume in ("nan", "inf", "1e300", "1000000001", "true", '"some"', "[1]")
        ),
        (note("channel = 1", 'volume = "1,500"'), ".volume", "without a comma"),
        (note("volume_weight = 0.02"), ".volume_weight", "a power of ten"),
        (note("volume_weight = 0.01", 'volume = "average"'), ".volume_weight", "has no effect"),
        (note("volume_weight = 0.01", "volume = 0", "channel = 1"), ".volume_weight", "has no effect"),
        (note("volume_weight = 0.01", meter="sewer"), ".volume_weight", "reports its own"),
        (note("volume = -1", meter="sewer"), ".volume", "only forwards"),
        (note("volume = 'average'", 'text = "a\\u0000"'), ".text", "cannot be printed"),
        (note("volume = 'average'", f"text = '{'x' * 1001}'"), ".text", "too long"),
        (note("text = 'x'", "volme = 1"), ".volme", 'Did you mean "volume"'),
    ],
)
def test_a_mistaken_note_gets_one_error_with_its_cause(notes, text, key, words):
    meter = "sewer" if "sewer" in text else "well"
    found = mistakes(notes, text)
    assert list(found) == [f"meters.{meter}.notes.1{key}"]
    assert words in next(iter(found.values()))


def test_a_mistake_quotes_the_line_of_its_own_note(notes):
    with pytest.raises(ConfigError, match=r"meters.well.notes.2.volume_weight: .*\n +line 20: volume_weight = 3$"):
        notes(note("volume_weight = 1") + note("volume_weight = 3", start="2025-02-01", end="2025-02-02"))


def test_slips_in_headers_are_named(notes):
    single = note("text = 'x'").replace("[[", "[").replace("]]", "]")
    assert "[[double brackets]]" in mistakes(notes, single)["meters.well.notes"]
    assert "rename its notes' headers" in mistakes(notes, note("text = 'x'", meter="old"))["meters.old"]
    assert 'Did you mean "channels"' in mistakes(notes, "[meters.sewer.channel.1]")["meters.sewer.channel"]


def test_a_general_key_that_is_added_below_a_note_is_still_taken(path):
    path.write_text(PLANT + note("text = 'x'", 'language = "ru"'))
    assert load(path).language == "ru"


@pytest.mark.parametrize(("one", "other"), [("", ""), ("channel = 1", ""), ("", "channel = 2"), ("channel = 2",) * 2])
def test_notes_on_one_channel_may_not_overlap(notes, one, other):
    text = note("text = 'x'", one) + note("text = 'y'", other, start='"2025-01-18 23:59"', end="2025-01-20")
    assert "overlaps the note from 2025-01-05 00:00 to 2025-01-19" in mistakes(notes, text)["meters.well.notes.2"]


def test_notes_may_touch_and_channels_have_their_own(notes):
    own = note("text = 'x'", "channel = 1") + note("text = 'y'", "channel = 2")
    assert len(notes(own + note("text = 'z'", start="2025-01-19", end="2025-01-20"))) == 3


def test_a_note_outlives_its_channel_with_a_warning(notes, caplog):
    assert notes(note("channel = 3", "volume = 0"))[0].channel == 3
    assert "meters.well.notes.1.channel: is not read now" in caplog.text


def test_a_host_that_boots_with_an_old_clock_takes_the_notes_that_were_past_when_they_were_written(path, monkeypatch):
    path.write_text(PLANT + note("text = 'x'"))
    monkeypatch.setattr(time, "time", lambda: utc("2025-01-10"))
    os.utime(path, (0, utc("2025-01-20")))
    assert len(load(path).meters["well"].notes) == 1
    os.utime(path, (0, utc("2025-01-18")))
    with pytest.raises(ConfigError, match="is in the future"):
        load(path)


@pytest.mark.parametrize(
    ("of_the_well", "of_the_sewer", "words"),
    [("old", "sewer", "present id"), ("old", "well", "still the id"), ("old", "old", "also"), ("old", "a b", "no id")],
)
def test_a_former_id_has_one_heir(path, of_the_well, of_the_sewer, words):
    plant = PLANT.replace("address = 1", f'address = 1\nformer_id = "{of_the_well}"')
    path.write_text(f'{plant}former_id = "{of_the_sewer}"')
    with pytest.raises(ConfigError, match=f"1 mistake:\n  meters.sewer.former_id: .*{words}"):
        load(path)


class Watched:
    def __init__(self, path):
        path.write_text(PLANT + note("text = 'first'"))
        settings = load(path)
        self.well, self.sewer = meters = [MeterInfo.of(settings, own) for own in settings.meters]
        self.troubles, self.changes = Troubles("agent"), []
        self.watcher = NoteWatcher(settings, meters, self.troubles)
        self.watcher.changed.connect(self.changes.append)

    def look(self, times=2):
        for _ in range(times):
            self.watcher.run()
        return [own.text for own in self.well.notes]


@pytest.fixture
def watched(path):
    return Watched(path)


def test_a_changed_note_is_taken_and_its_meter_alone_is_named(watched, path):
    held = watched.well.notes
    assert (watched.look(), watched.changes) == (["first"], [])
    path.write_text(PLANT + note("text = 'the second'"))
    assert (watched.look(), watched.changes) == (["the second"], ["well"])
    path.write_text(PLANT)
    assert (watched.look(), watched.changes) == ([], ["well", "well"])
    assert watched.well.notes is held


def test_a_file_that_an_editor_replaces_is_followed_though_its_size_and_time_are_the_same(watched, path):
    draft = path.with_name("draft")
    draft.write_text(PLANT + note("text = 'other'"))
    os.utime(draft, ns=(0, path.stat().st_mtime_ns))
    draft.replace(path)
    assert watched.look() == ["other"]


def test_nothing_but_notes_is_taken(watched, path):
    path.write_text(PLANT.replace("Europe/Berlin", "UTC").replace("sewer", "drain") + note("text = 'first'"))
    assert (watched.look(), watched.changes, watched.troubles.messages()) == (["first"], [], [])


def test_a_valid_first_half_of_a_file_is_not_taken_while_it_is_written(watched, path):
    path.write_text(PLANT)
    watched.look(1)
    path.write_text(PLANT + note("text = 'first'"))
    assert (watched.look(), watched.changes) == (["first"], [])


@pytest.mark.parametrize("broken", ["", PLANT + "[[meters.well.no", PLANT + note(), None])
def test_a_broken_file_keeps_the_notes_and_is_one_warning_until_it_is_mended(watched, path, caplog, broken):
    path.unlink() if broken is None else path.write_text(broken)
    assert watched.look(100) == ["first"]
    (warning,) = watched.troubles.messages()
    assert "the earlier notes stay in force" in warning
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    path.write_text(PLANT + note("text = 'mended'"))
    assert (watched.look(), watched.troubles.messages()) == (["mended"], [])


def test_a_note_that_was_in_the_future_is_taken_once_its_time_is_over(watched, path, monkeypatch):
    path.write_text(PLANT + note("text = 'late'", end="2199-01-01"))
    assert watched.look() == ["first"]
    monkeypatch.setattr(time, "time", lambda: utc("2199-01-02"))
    assert (watched.look(30), watched.troubles.messages()) == (["late"], [])
