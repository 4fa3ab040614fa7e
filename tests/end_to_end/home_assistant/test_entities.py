import pytest

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, dcon, echo, us800, us800_4
from tests.support.scripted import still
from tests.support.waiting import wait_for


def test_every_entity_through_a_kill_and_a_restart(home, real_wire, agent):
    line = real_wire(
        SimulatedUs8004(pipes=[Pipe(-1.5), still(61, is_failing=True)], drift=300),
        SimulatedUs800(address=2, pipes=[still(609)]),
        SimulatedUs8004(address=3, pipes=[still(1_234_567)], dcon=True),
        SimulatedEcho(address=4, pipes=[still(280064, 0.1)], over_modbus=True, fault_code=14),
        SimulatedEcho(address=5, pipes=[Pipe(100)], over_modbus=True, is_level_meter=True, tank_area=10),
    )
    well = us800_4(1, [1, 2], name='Скважина "{{ 1 }}"')
    well["channels"]["1"]["name"] = "Подача"
    meters = {"well": well, "heat": us800(2, weight=0.01), "pumps": dcon(3), "sewer": echo(4), "tank": echo(5)}
    settings = config(line, meters, interval=2, mqtt=home.mqtt)
    settings["buses"] = {'щит "}}" 1': settings["buses"]["line"]}
    expected = {
        "well_1_flow": "-1.5", "well_1_signal": "100", "well_1_problem": "off",
        "well_2_flow": "unknown", "well_2_volume": "0.061", "well_2_problem": "on",
        "well_clock_drift": "300", "well_warning": "none", "well_failed_polls": "0",
        "heat_1_volume": "6.09", "pumps_1_volume": "1234.567",
        "sewer_1_volume": "28006.4", "sewer_1_fault": "no echo", "sewer_1_level": "unknown", "sewer_max_flow": "180.0",
        "tank_1_level": "2.0", "tank_1_stored_volume": "20.0", "tank_max_level": "4.0",
    }  # fmt: skip

    def await_values():
        wait_for(
            lambda: expected.items() <= home.states().items(), describe=lambda: expected.items() - home.states().items()
        )
        wait_for(lambda: "unavailable" not in home.states().values(), describe=home.states)

    running = agent(settings)
    await_values()
    entities = home.entities()
    may_be_unknown = ("last_command", "read", "set_clock", "history_until")
    unknown = {name for name, e in entities.items() if e["state"] == "unknown" and not name.endswith(may_be_unknown)}
    assert unknown == {"well_2_flow", "sewer_1_level", "sewer_1_flow"}
    assert entities["well_1_volume"]["attributes"] == {
        "friendly_name": 'Скважина "{{ 1 }}" Подача volume',
        "device_class": "water",
        "state_class": "total",
        "unit_of_measurement": "m³",
    }
    assert float(entities["well_powered_time"]["state"]) == pytest.approx(float(entities["well_1_run_time"]["state"]))
    assert not {"pumps_1_signal", "heat_clock", "tank_1_volume", "sewer_set_clock"} & entities.keys()

    home.rest("services/button/press", {"entity_id": entities["well_read"]["entity_id"]})
    wait_for(lambda: home.states()["well_last_command"] == "read: ok")

    running.kill()
    wait_for(lambda: set(home.states().values()) == {"unavailable"})
    agent(settings)
    await_values()
    home.control("HA_RESTART")
    await_values()


@pytest.mark.parametrize("while_it_is_down", [False, True])
def test_what_leaves_the_configuration_leaves_home_assistant(home, real_wire, agent, while_it_is_down):
    def registered():
        entities = home.call("config/entity_registry/list")
        return {entity["entity_id"].partition(f".{home.base}_")[2] for entity in entities}

    line = real_wire(*(SimulatedUs8004(address=address, pipes=[Pipe(1), Pipe(2)]) for address in (1, 2)))
    first = agent(config(line, {"well": us800_4(1, [1, 2]), "old": us800_4(2)}, mqtt=home.mqtt))
    wait_for(lambda: {"well_2_flow", "old_1_flow"} <= registered())
    first.stop()
    if while_it_is_down:
        home.control("HA_STOP")
    agent(config(line, {"well": us800_4()}, mqtt=home.mqtt)).await_log("removed")
    if while_it_is_down:
        home.control("HA_RESTART")
    wait_for(lambda: not any(name.startswith(("old_", "well_2_")) for name in registered()), describe=registered)
    wait_for(lambda: home.states().get("well_1_flow") == "1.0")
