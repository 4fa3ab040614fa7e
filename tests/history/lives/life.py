"""One plant's life: the real agent's history, a meter, a host, and what can happen to them."""

import shutil
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from agent.config.load import validate
from agent.periods import DAY, HOUR, Period
from tests.history.lives.meters import FIRMWARES, MODELS, OFFSET, Device
from tests.support.clocks import MovableClock
from tests.support.configs import echo, us800, us800_4
from tests.support.consumers import Consumers
from tests.support.memory_wire import MemoryWire, opener
from tests.support.site import WITH_HOME_ASSISTANT, Site

BEGINNING = 1_780_002_000  # on the hour
USUAL_FLOW = 6600


class Truth(NamedTuple):
    at: int
    serial: int
    counter: int
    water: int  # that has passed this pipe
    era: int  # of the counter, between resets and swaps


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
        self.model, self._junk, self._folder = model, junk, Path(folder)
        MovableClock.restart_time()
        self._wire = MemoryWire([], baud=460_800, is_paced=False)
        self._wire.meters = [SimpleNamespace(answer=self._answer, is_dead=False, frame_silence=0, lag=0)]
        # Or a ledger this young would always be reconciled whole.
        patch.setattr("agent.history.store.revision._READINGS_AT_STAKE", 6)
        patch.setattr("agent.history.store.revision._ENTRIES_AT_STAKE", 55)
        self.host, self.consumers = HostClock(self), Consumers()
        self.weight, self.zone, self.backfill = 0.001, "+03:00", 2
        self.site = self._exchanges_left = None
        self.truths, self.water, self.era = [], 0, 0
        self.seen = []  # the indexes of the truths that the agent read, as far as its ledger knows
        self.archived = [0]  # of those that the meter wrote down
        self.jumps = []  # the indexes of the truths just after resets and swaps
        self.first_dated_at = None
        self.flows = {USUAL_FLOW}
        self.host_has_erred = False
        self.is_misdated = False  # whether a wrong clock went unseen
        self.has_lied = False  # whether any clock has
        self._copy, self.was_restored, self.was_killed = None, False, False
        self.sent_by_lost_cards = []
        self._fit(Device(1000, BEGINNING - age_in_days * DAY, 2_000_000, 400 * DAY, flow=USUAL_FLOW))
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
            "history": {"backfill_days": self.backfill},
            "commands": {"attempts": 1},
            "buses": {"line": {"port": self._wire.port, "baud": self._wire.baud, "timeout": 0.05}},
            "meters": {"m": own},
        }
        self.site = Site(
            validate(settings | WITH_HOME_ASSISTANT, Path("life")), self.host, opener(self._wire), self.consumers
        )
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
                if self.device.has_power:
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
        self.device.has_power = False
        self.attend()
        self.wait(60 * minutes)
        self.device.has_power = True
        self.attend()
        self.wait(600)

    def change_flow(self, flow):
        self.device.flow = abs(flow) if self.model == "echo" else flow
        self.flows.add(self.device.flow)
        self.wait(300)

    def set_counter(self, litres):
        """Only a large jump can be told from water."""
        if abs(self.device.counter) > 1_000_000 and (not litres or abs(litres - self.device.counter) > 10**9):
            self.wait(20)  # a lone reading between two resets passes for a wrong one
            self.device.litres = litres
            self._jump()

    def swap(self, minutes, days_elsewhere):
        if not self.seen:
            self.run(60)  # nothing could show a swap before the agent's time
        if self.device.serial > 1000:
            days_elsewhere = 10  # nor tell one brand-new meter with no serial number from the next
        self.device.has_power = False
        self.attend()
        self.wait(60 * minutes)
        old, in_the_van = self.device, 90 * 60
        new = Device(old.serial + 1, old.now - days_elsewhere * DAY - in_the_van, 500, flow=20_000)
        if days_elsewhere:
            new.litres, new.seconds = 30_000_000 * (old.serial - 999), 700 * DAY * (old.serial - 998)
        new.run(days_elsewhere * DAY)
        new.has_power = False
        new.run(in_the_van)
        new.has_power, new.flow = True, old.flow
        self._fit(new)
        self._jump()

    def set_meters_clock(self, error):
        if self.model != "us800" and error != self.device.drift:
            self.wait(2 * HOUR)  # with two settings in one hour, no entry shows the time between
            self.device.drift, self.has_lied = error, True
            self.attend()

    def set_hosts_clock(self, error, is_trusted):
        """It comes with a restart of the host."""
        self.stop()
        self.host.error, self.host.trusted = error, is_trusted
        self.host_has_erred = self.host_has_erred or error != 0 or not is_trusted
        self.has_lied = self.has_lied or (is_trusted and error != 0)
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
        self.restart()

    def broker_goes(self, is_up):
        self.consumers.is_broker_up = is_up

    def home_assistant_loses(self, hours):
        kept = sorted(self.consumers.home.hours.items())
        self.consumers.home.hours = dict(kept[: max(0, len(kept) - hours)])

    def recover(self):
        self.set_meters_clock(0)
        self.set_hosts_clock(0, True)
        self.weight, self.zone, self._exchanges_left = 0.001, "+03:00", None
        self.meter.blank_replies, self.consumers.is_broker_up = 0, True
        self.restart()
        self.wait(5 * HOUR + (10 - self.device.now) % HOUR)

    def _fit(self, device):
        self.device, self.meter = device, MODELS[self.model](pipes=[]).fit(device)
        vars(self.meter).update(FIRMWARES.get(self._junk, {}), junk=self._junk)
        # Old data is from a third of a year before.
        self.meter.old_since = device.now + OFFSET - device.seconds + 122 * DAY

    def _jump(self):
        self.era += 1
        self._note(0)
        self.jumps.append(len(self.truths) - 1)
        self.wait(20)

    def _note(self, passed):
        self.water += passed
        if self.device.has_power and self.device.shown % HOUR == 0:
            self.archived.append(len(self.truths))
        self.truths.append(Truth(self.device.now, self.device.serial, self.device.counter, self.water, self.era))

    def _answer(self, request):
        if self._exchanges_left is not None:
            if (left := self._exchanges_left) == 0:
                raise Killed
            self._exchanges_left = left - 1
        return self.meter.answer(request) if self.device.has_power else None
