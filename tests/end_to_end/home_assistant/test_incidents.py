from pathlib import Path

from agent.simulator.echo import SimulatedEcho
from agent.simulator.world import Pipe
from tests.support.configs import config, echo
from tests.support.waiting import wait_for

BLUEPRINT = Path(__file__).parents[3] / "config/home-assistant/incident-blueprint.yaml"


def test_the_entity_and_the_blueprint_in_russian(home, real_wire, agent):
    def notified():
        return [own["message"] for own in home.call("persistent_notification/get") if own["title"] == home.base]

    home.call("blueprint/save", domain="automation", path=f"{home.base}.yaml", yaml=BLUEPRINT.read_text())
    action = [
        {"action": "persistent_notification.create", "data": {"title": "{{ title }}", "message": "{{ message }}"}}
    ]
    inputs = {"action": action, "base_topic": home.base, "patience": 1}
    home.rest(
        f"config/automation/config/{home.base}", {"use_blueprint": {"path": f"{home.base}.yaml", "input": inputs}}
    )
    wait_for(lambda: any(own["attributes"].get("id") == home.base for own in home.rest("states")))

    line = real_wire(meter := SimulatedEcho(pipes=[Pipe(50, weight=0.1)], over_modbus=True))
    meters = {"m": echo(1, name="Выпуск {{ 1 + 1 }}")}
    settings = config(
        line, meters, interval=1, mqtt=home.mqtt, language="ru", incidents={"after": 1}, bus={"timeout": 1}
    )
    running = agent(settings)
    wait_for(
        lambda: [home.states().get(f"m_{key}") for key in ("incident", "1_fault", "warning")] == ["off", "нет", "нет"]
    )
    assert home.entities()["m_1_flow"]["attributes"]["friendly_name"] == "Выпуск {{ 1 + 1 }} Расход"
    meter.is_dead = True
    wait_for(lambda: (home.states()["m_incident"], home.states()["m_1_flow"]) == ("on", "unavailable"))
    assert [own["kind"] for own in home.entities()["m_incident"]["attributes"]["open"]] == ["silent"]
    assert wait_for(notified)[0].startswith("Выпуск {{ 1 + 1 }}: нет связи с прибором, с ")

    running.kill()
    wait_for(lambda: any("is offline" in message for message in notified()))
    meter.is_dead = False
    agent(settings)
    wait_for(lambda: len(notified()) == 4 and home.states()["m_incident"] == "off", describe=notified)
