"""What the small files beside the ledger remember of a meter follows it to its new id."""

import threading

from agent.polling.plant import Plant
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from agent.util.files import StateFile
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, us800_4
from tests.support.waiting import TIMEOUT


def test_a_renamed_meter_is_no_mix_up_and_is_still_told_from_its_neighbour(wire, site):
    clock = MovableClock()
    one, other = (SimulatedUs8004(address=n, serial=70 + n, pipes=[Pipe(n)], clock=clock) for n in (1, 2))
    line = wire(one, other)
    site(line, meters={"old": us800_4(1), "other": us800_4(2)})
    traded = site(line, meters={"new": us800_4(2, former_id="old"), "other": us800_4(1)})
    assert "71, which belongs to new" in traded.state("other")["warning"]
    renamed = site(line, meters={"new": us800_4(1, former_id="old"), "other": us800_4(2)})
    assert [renamed.state(meter_id)["warning"] for meter_id in ("new", "other")] == ["none", "none"]


def test_a_serial_number_and_findings_outlast_the_key(wire, make_settings):
    settings = make_settings(config(wire(), {"new": us800_4(former_id="old")}))
    StateFile(settings.state_path("serials.json")).write({"old": "71"})
    StateFile(settings.state_path("firmware.json")).write({"old": {"finding": 1}})
    Plant(settings).save_renames()
    for own in (settings, make_settings(config(wire(), {"new": us800_4()}))):
        plant = Plant(own)
        assert (plant.serial_numbers.of("new"), plant.meters["new"].driver.findings.known) == ("71", {"finding": 1})


def test_a_rename_does_not_set_a_clock_twice_in_a_day(wire, site):
    line = wire(meter := SimulatedUs8004(pipes=[Pipe(5)], clock=MovableClock(instant("2026-06-15T12:20:58Z"))))
    for meters in ({"old": us800_4()}, {"new": us800_4(former_id="old")}):
        meter.drift = 300
        running = site(line, meters=meters, steps=False, clock_settings={"auto_sync": True})
        running.poll()
        for thread in threading.enumerate():
            if thread.name.startswith("auto_sync "):
                thread.join(TIMEOUT)
        assert running.meter.device.clock_reading
        assert len(meter.clock_writes) == 1
