"""One plant's life: the real agent's history, a meter, a host, and what can happen to them."""

import contextlib
import shutil
import sqlite3
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from agent.config.load import validate
from agent.note import Note
from agent.periods import DAY, HOUR, Period
from tests.history.lives.meters import FIRMWARES, MODELS, OFFSET, Device
from tests.support.clocks import MovableClock
from tests.support.configs import echo, us800, us800_4
from tests.support.consumers import Consumers
from tests.support.damage import zero_root
from tests.support.memory_wire import MemoryWire, opener
from tests.support.site import WITH_HOME_ASSISTANT, Site
from tests.support.visitor import ServerlessPages

BEGINNING = 1_780_002_000  # on the hour
USUAL_FLOW = 6600
YEAR_2000 = 946_684_800
_IN_THE_VAN = 90 * 60


class Truth(NamedTuple):
    at: int
    serial: int
    counter: int
    water: int  # that has passed this pipe
    era: int  # of the counter, between resets and swaps
    is_here: bool  # whether the meter stood on this pipe


class Mishap(NamedTuple):
    """Something that may rightly cause an incident of these kinds."""

    kinds: str
    start: int
    end: int


class Killed(BaseException):
    pass


class HostClock(MovableClock):
    def __init__(self, life):
        self._life, self.error, self.trusted = life, 0, True

    def now(self):
        return self._life.device.now + self.error

    def is_trusted(self):
        return self.trusted


class Life:
    def __init__(self, model, junk, folder, patch, age_in_days=45):
        self._junk, self._folder = junk, Path(folder)
        MovableClock.restart_time()
        self._wire = MemoryWire([], baud=460_800, is_paced=False)
        self._wire.meters = [SimpleNamespace(answer=self._answer, is_dead=False, frame_silence=0, lag=0)]
        # Or a ledger this young would always be reconciled whole.
        patch.setattr("agent.history.store.revision._READINGS_AT_STAKE", 6)
        patch.setattr("agent.history.store.revision._ENTRIES_AT_STAKE", 55)
        self.host, self.consumers, self.pages = HostClock(self), Consumers(), ServerlessPages(patch)
        self.weight, self.zone, self.backfill = 0.001, "+03:00", 2
        self.site = self._exchanges_left = None
        self.truths, self.water, self.era = [], 0, 0
        self.seen = []  # the indexes of the truths that the agent read, as far as its ledger knows
        self.archived = [0]  # of those that the meter wrote down
        self.jumps = []  # the indexes of the truths just after resets and swaps
        self.first_dated_at = None
        self.flows = {USUAL_FLOW}
        self.host_has_erred = self.host_has_lied = False
        self.is_misdated = False  # whether a wrong clock went unseen
        self.has_lost_bookings = self.has_had_another_zone = False
        self.has_lied = False  # whether any clock has
        self._copy, self.was_restored, self.was_killed = None, False, False
        self.sent_by_lost_cards = []
        self.id, self.former_id = "m", None
        self.notes, self.mishaps, self.models = [], [], set()
        self.weight_notes = []  # which give the weights before changes of scale, and so are never taken out
        self.shown_elsewhere = set()  # the counters that meters had on other pipes
        self.is_here, self._meters_made = True, 0
        self.fitted_at = BEGINNING - age_in_days * DAY - 40 * DAY  # before the meter's first month
        self._fit(Device(1000, BEGINNING - age_in_days * DAY, 2_000_000, 400 * DAY, flow=USUAL_FLOW, model=model))
        self._note(0)
        self.device.run(age_in_days * DAY + 10, self._note)

    # The agent

    def start(self):
        if self.site:
            return
        own = echo() if self.model == "echo" else (us800 if self.model == "us800" else us800_4)(1, weight=self.weight)
        settings = {
            "state_dir": str(self._folder / "state"),
            "interval": HOUR,
            "timezone": self.zone,
            "web": {},
            "history": {"backfill_days": self.backfill},
            "commands": {"attempts": 1},
            "buses": {"line": {"port": self._wire.port, "baud": self._wire.baud, "timeout": 0.05}},
            "meters": {self.id: own | ({"former_id": self.former_id} if self.former_id else {})},
        }
        self.site = Site(
            validate(settings | WITH_HOME_ASSISTANT, Path("life")), self.host, opener(self._wire), self.consumers
        )
        self.site.meter.info.notes[:] = _with_weights(self.notes, self.weight_notes)
        self.attend()

    def stop(self):
        if self.site:
            self.site.stop()
            self.site = None

    def restart(self):
        self.stop()
        self.start()

    def attend(self):
        if self.site:
            try:
                self.site.poll()
                if self.device.has_power and self.is_here:
                    self.seen.append(len(self.truths) - 1)
                    if self.host.trusted:
                        self.first_dated_at = self.first_dated_at or self.device.now
                self.site.work()
            except Killed:
                self.seen = [i for i in self.seen if self.truths[i].at <= self.device.now - HOUR]
                self.was_killed = True
                self.site.kill()
                self.site = self._exchanges_left = None
                self.start()

    def wait(self, seconds):
        self.is_misdated = self.is_misdated or (self.device.drift != 0 and not self.site)
        while seconds > 0:
            step = min(seconds, HOUR - (int(self.host.now()) - 10) % HOUR) if self.site else seconds
            self.device.run(step, self._note)
            self.host.sleep(step)
            seconds -= step
            self.attend()

    # What can happen

    def run(self, minutes):
        self.start()
        self.wait(60 * minutes)

    def agent_off(self, minutes):
        self.stop()
        self.wait(60 * minutes)

    def kill_in_a_download(self, exchanges):
        self._exchanges_left = exchanges

    def power_cut(self, minutes):
        self._without_power(60 * minutes)
        self.attend()
        self.wait(600)

    def run_with_the_pump(self, times):
        """The meter has power only while its pump runs, and never at a turn of the hour."""
        for _ in range(times):
            self.attend()
            self._without_power(3 * HOUR + (300 - self.device.shown) % HOUR)
            self.attend()
            self.wait(45 * 60)

    def go_to_the_bench(self, hours):
        self._be_seen()
        left, flow, self.is_here = self.device.now, self.device.flow, False
        self.is_misdated |= self.device.drift != 0
        self._without_power(2 * HOUR)
        self.device.flow = 18_000
        self.flows.add(18_000)
        self.wait(hours * HOUR)
        self._without_power(2 * HOUR)
        self.device.flow, self.is_here = flow, True
        self.mishaps.append(Mishap("silent", left, self.device.now))
        self.wait(20)

    def change_flow(self, flow):
        self.device.flow = abs(flow) if self.model == "echo" else flow
        self.flows.add(self.device.flow)
        self.wait(300)

    def set_counter(self, litres):
        """Only a large jump can be told from water."""
        counts = litres // self.device.weight
        if abs(self.device.counter) > 1_000_000 and (not litres or abs(counts - self.device.counter) > 10**9):
            self._set_counter(litres)

    def set_counter_forward(self, counts):
        """A smaller jump shows only to an agent that watches."""
        self._exchanges_left = self._copy = None  # What it saw must not be lost with a kill or a card.
        self.run(1)
        if self.host.trusted and not self.host.error and self.weight == self.device.weight / 1000:
            self._set_counter(self.device.litres + counts * self.device.weight)

    def swap(self, minutes, days_elsewhere, model=None, weight=1):
        self._be_seen()
        if self._meters_made:
            days_elsewhere = 10  # Nothing tells one brand-new meter with no serial number from the next.
        self._without_power(60 * minutes)
        self._meters_made = number = self._meters_made + 1
        new = Device(1000 + number, self.device.now - days_elsewhere * DAY - _IN_THE_VAN, flow=20_000)
        new.model, new.weight = model or self.model, weight
        if days_elsewhere:
            new.litres, new.seconds = 30_000_000 * number, 700 * DAY * (number + 1)
        new.run(days_elsewhere * DAY, lambda passed: self.shown_elsewhere.add(new.counter))
        new.has_power = False
        new.run(_IN_THE_VAN)
        self._put_in(new)

    def lend_a_stand_in(self, minutes, model, weight):
        """The meter works on another pipe meanwhile, and then comes back."""
        own, self._copy = self.device, None  # To a card from before, this is a journey to a bench.
        self.swap(100, 10, model, weight)
        self.run(minutes)
        self._be_seen()
        self._without_power(100 * 60)
        own.flow = 20_000
        own.run(self.device.now - own.now - _IN_THE_VAN, lambda passed: self.shown_elsewhere.add(own.counter))
        own.has_power = False
        own.run(_IN_THE_VAN)
        self._put_in(own)

    def change_the_scale(self):
        """A count becomes ten litres while the pipe is shut. The owner sets that, and notes the weight before."""
        if self.model == "echo" or self.device.weight != 1 or self.has_lied or self.host_has_erred:
            return
        self._exchanges_left = self._copy = None
        self._be_seen()
        flow = self.device.flow
        self.run(1)
        self.change_flow(0)
        self.wait(2 * HOUR)
        self.device.litres, self.device.weight = self.device.counter * 10, 10
        self._fit(self.device)
        self.weight_notes.append(Note(self.fitted_at // 60 * 60, self.device.now // 60 * 60, weight=1000))
        self.configure("weight", 0.01)
        self.wait(2 * HOUR)
        self.change_flow(flow)

    def set_meters_clock(self, error):
        if self.model != "us800" and error != self.device.drift:
            self.wait(2 * HOUR)  # with two settings in one hour, no entry shows the time between
            self.device.drift, self.has_lied = error, True
            self.is_misdated |= not self.site
            self.attend()

    def unset_meters_clock(self):
        self.set_meters_clock(YEAR_2000 - OFFSET - self.device.now // HOUR * HOUR)

    def boot_with_the_old_time(self, minutes_off, is_trusted):
        """A Pi has no clock of its own. It goes on from where it stopped, until NTP steps it."""
        self.agent_off(minutes_off)
        self.set_hosts_clock(-60 * minutes_off, is_trusted)
        self.wait(600)
        self.host.error, self.host.trusted = 0, True
        self.wait(60)
        self.wait(60)  # The first reading after the step is not to share its second with a restart.

    def write_a_note(self, minutes_ago, minutes, volume):
        end = self.device.now // 60 * 60 - 60 * minutes_ago
        note = Note(end - 60 * minutes, end, volume=volume, weight=10_000 if volume is None else None)
        self.set_notes([*(other for other in self.notes if not other.overlaps(note.start, note.end)), note])

    def set_notes(self, notes):
        self.notes = sorted(notes)
        if self.site:
            self.site.meter.info.notes[:] = _with_weights(self.notes, self.weight_notes)
            self.site.bookkeeper.note_observations(self.id)
            self.attend()

    def flip_a_bit_of_the_cache(self):
        self.stop()
        for path in self._folder.glob("state/*.sqlite3"):
            with contextlib.suppress(sqlite3.DatabaseError), contextlib.closing(sqlite3.connect(path)) as db, db:
                for row, data in db.execute("SELECT rowid, data FROM bookings ORDER BY page LIMIT 1").fetchall():
                    flipped = data[:20] + bytes([data[20] ^ 4]) + data[21:]
                    db.execute("UPDATE bookings SET data = ? WHERE rowid = ?", (flipped, row))
                    self.has_lost_bookings = True

    def zero_a_page_of_the_ledger(self, name):
        self.stop()
        for path in self._folder.glob("state/*.sqlite3"):
            zero_root(path, name)
            self.has_lost_bookings = True

    def rename(self):
        self.start()  # The last rename must have been taken up.
        self.id, self.former_id, self._copy = f"{self.id}m", self.id, None
        self.restart()

    def set_hosts_clock(self, error, is_trusted):
        """It comes with a restart of the host."""
        self.stop()
        if is_trusted and error > self.host.error and self.device.drift:  # Neither clock can deny a loss of power.
            self.mishaps.append(Mishap("power", self.device.now, self.device.now + error))
        self.host.error, self.host.trusted = error, is_trusted
        self.host_has_erred = self.host_has_erred or error != 0 or not is_trusted
        self.host_has_lied |= is_trusted and error != 0
        self.has_lied |= self.host_has_lied
        self.start()

    def blank_replies(self, count):
        self.meter.blank_replies = count

    def spoil_an_entry(self, age):
        written = self.device.written[Period.HOUR]
        if self.model == "echo" and len(written) > age + 2 and written[-age - 2][1] > 1_000_000:
            written[-age - 1][1] = 0

    def copy_the_card(self):
        self.stop()
        if (self._folder / "state").exists():
            shutil.copytree(self._folder / "state", self._folder / "copy", dirs_exist_ok=True)
            self._copy = list(self.seen), list(self.consumers.messages)

    def restore_the_card(self):
        if self._copy is not None:
            self.stop()
            shutil.copytree(self._folder / "copy", self._folder / "state", dirs_exist_ok=True)
            # A card from before does not know what was sent after it.
            self.sent_by_lost_cards += self.consumers.messages[len(self._copy[1]) :]
            self.seen, self.consumers.messages = map(list, self._copy)
            self.was_restored = True

    def configure(self, key, value):
        setattr(self, key, value)
        self.has_had_another_zone |= self.zone != "+03:00"
        self.restart()

    def broker_goes(self, is_up):
        self.consumers.is_broker_up = is_up

    def home_assistant_loses(self, hours):
        kept = sorted(self.consumers.home.hours.items())
        self.consumers.home.hours = dict(kept[: max(0, len(kept) - hours)])

    def recover(self):
        self.set_meters_clock(0)
        self.set_hosts_clock(0, True)
        self.weight, self.zone, self._exchanges_left = self.device.weight / 1000, "+03:00", None
        self.meter.blank_replies, self.consumers.is_broker_up = 0, True
        self.restart()
        self.wait(5 * HOUR + (10 - self.device.now) % HOUR)

    @property
    def model(self):
        return self.device.model

    def _be_seen(self):
        """Nothing could show what happened before the agent's time, or correct an earlier meter's weight."""
        if self.weight != self.device.weight / 1000:
            self.configure("weight", self.device.weight / 1000)
        elif not self.seen:
            self.run(60)

    def _without_power(self, seconds):
        began, self.device.has_power = self.device.now, False
        self.attend()
        self.wait(seconds)
        self.device.has_power = True
        self.mishaps.append(Mishap("silent power", began, self.device.now))

    def _set_counter(self, litres):
        self.wait(20)  # a lone reading between two resets passes for a wrong one
        self.device.litres = litres
        self._jump("reset")

    def _put_in(self, device):
        """Fit a meter, and configure its model. Its weight is put right later, unless the model is another too."""
        is_another_model, was_running = device.model != self.model, self.site is not None
        if is_another_model:
            self.stop()
            self.weight = device.weight / 1000
        device.has_power, device.flow = True, abs(self.device.flow) if device.model == "echo" else self.device.flow
        self.flows.add(device.flow)
        self._fit(device)
        self.fitted_at = device.now
        self._jump("replaced", restarts=is_another_model and was_running)

    def _fit(self, device):
        self.device, self.meter = device, MODELS[device.model](pipes=[]).fit(device)
        self.models.add(device.model)
        junk = self._junk or "zeros" if device.model == "us800-4" else None
        vars(self.meter).update(FIRMWARES.get(junk, {}), junk=junk)
        # Old data is from a third of a year before.
        self.meter.old_since = device.now + OFFSET - device.seconds + 122 * DAY

    def _jump(self, kind, restarts=False):
        self.era += 1
        self._note(0)
        self.jumps.append(len(self.truths) - 1)
        self.mishaps.append(Mishap(kind, self.device.now, self.device.now))
        if restarts:
            self.start()
        self.wait(20)

    def _note(self, passed):
        device = self.device
        self.water += passed * self.is_here
        if device.has_power and device.shown % HOUR == 0:
            self.archived.append(len(self.truths))
        self.truths.append(Truth(device.now, device.serial, device.counter, self.water, self.era, self.is_here))

    def _answer(self, request):
        if self._exchanges_left is not None:
            if (left := self._exchanges_left) == 0:
                raise Killed
            self._exchanges_left = left - 1
        return self.meter.answer(request) if self.device.has_power and self.is_here else None


def _with_weights(notes, weight_notes):
    """The notes, and what they leave free of those that give weights. No two may overlap."""
    parts = []
    for whole in weight_notes:
        inside = [note for note in notes if note.overlaps(whole.start, whole.end)]
        edges = [whole.start, *(edge for note in inside for edge in (note.start, note.end)), whole.end]
        parts += [whole._replace(start=start, end=end) for start, end in zip(edges[::2], edges[1::2], strict=True)]
    return sorted([*notes, *(part for part in parts if part.start < part.end)])
