"""The step of `setup` that shows each meter that was found, and asks for its names and weights."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

from agent.cli.config_editor import ConfigEditor
from agent.cli.scan import tables
from agent.cli.scan.scanner import Found
from agent.cli.scan.search import FoundBus
from agent.cli.setup.dialogue import SKIP, Dialogue
from agent.errors import BadRequest
from agent.language import Text
from agent.settings import spelling

_CYRILLIC = "абвгдеёжзийклмнопрстуфхцчшщъыьэюя"
_SPELT = "a b v g d e e zh z i y k l m n o p r s t u f kh ts ch sh shch  y  e yu ya"
_IN_LATIN = str.maketrans(dict(zip(_CYRILLIC, _SPELT.split(" "), strict=True)))
_WATER_MEANWHILE = 1.5  # The display may be read hours after the counter, but is not this many times off.


def add_meters(dialogue: Dialogue, file: ConfigEditor, found: FoundBus) -> None:
    """Put a bus's meters into the draft, or update those that it has."""
    for meter in found.meters:
        bus = tables.bus_on(file, found.keys)
        known = tables.configured_as(file, bus, meter) if bus else None
        _introduce(dialogue, meter)
        name = dialogue.ask(Text("setup.meter_name"), str((known and file.get("meters", known, "name")) or ""))
        if name == SKIP:
            continue
        channels = dict(_ask_channels(dialogue, file, meter, known))
        if not (channels or known):
            dialogue.tell("setup.meter_left_out")
            continue
        meter_id = known or tables.unused_id(file, id_from(name) or tables.usual_id(meter))
        if known is None:
            bus = tables.add_bus(file, found.keys)
            file.append(tables.meter_table(meter, meter_id, name=name or None, bus=bus))
        file.set("meters", meter_id, "name", to=name or None)
        for channel, keys in channels.items():
            if known is None and keys:
                file.append(tables.table(f"meters.{meter_id}.channels.{channel}", keys))
            for key, value in keys.items():
                file.set("meters", meter_id, "channels", str(channel), key, to=value)


def id_from(name: str) -> str:
    """Make a meter's id from its name, with Cyrillic spelt in Latin letters."""
    return "_".join(re.findall("[a-z0-9]+", name.lower().translate(_IN_LATIN)))[:40].rstrip("_")


def weight_from_display(typed: str, counts: int) -> Decimal:
    """Work out the volume weight from what the display shows. Raise BadRequest if no weight fits."""
    text = re.sub(r"\s|[mм][3³]$", "", typed.lower())
    text = text.replace(",", "") if "." in text else text.replace(",", ".")
    if not re.fullmatch(r"[+-]?[0-9]{1,12}(\.[0-9]{0,12})?", text):
        raise BadRequest(Text("setup.not_a_volume"))
    for weight in spelling.WEIGHTS:
        if 1 / _WATER_MEANWHILE < abs(Decimal(text) / (counts * weight)) < _WATER_MEANWHILE:
            return weight
    raise BadRequest(Text("setup.display_differs", counts=counts))


def describe(dialogue: Dialogue, values: Mapping[str, Any]) -> str:
    """Put a channel's live values into words. `counts` stands in for a volume whose weight is not known."""
    shown: dict[str, object] = {
        key: Decimal(f"{values[key]:.3f}") for key in ("flow", "level") if values.get(key) is not None
    }
    shown |= {key: values[key] for key in ("volume", "counts") if values.get(key) is not None}
    shown |= {"fault": values.get("fault") or Text("incident.fault")} if values.get("problem") else {}
    return ", ".join(dialogue.language(f"setup.{key}", value=value) for key, value in shown.items())


def _introduce(dialogue: Dialogue, meter: Found) -> None:
    driver, (model, serial, _) = meter.driver, meter.nameplate
    facts = [model, *([Text("setup.serial", serial=serial)] if serial else ())]
    facts += [Text("setup.address", address=driver.address)] if driver.addresses else []
    print(f"\n{', '.join(map(dialogue.language.show, facts))}")
    for channel in meter.channels_in_use:
        reading = meter.readings[channel]
        values = dataclasses.asdict(reading)
        weight = meter.weights.get(channel) if driver.needs_volume_weight else reading.weight
        if weight and reading.counts is not None:
            values["volume"] = values.pop("counts") * weight
        dialogue.tell("setup.channel_values", channel=channel, values=describe(dialogue, values))


def _ask_channels(
    dialogue: Dialogue, file: ConfigEditor, meter: Found, known: str | None
) -> Iterator[tuple[int, dict[str, object]]]:
    """Yield each channel that the user keeps, with its keys."""
    if not meter.driver.needs_volume_weight:
        yield 1, {}
        return
    for channel in meter.channels_in_use:
        before = (known and file.get("meters", known, "channels", str(channel))) or {}
        name = str(before.get("name", ""))
        if len(meter.channels_in_use) > 1:
            is_left_out = bool(known and file.get("meters", known, "channels")) and not before
            name = dialogue.ask(Text("setup.channel_name", channel=channel), SKIP if is_left_out else name)
        if name != SKIP and (weight := _ask_weight(dialogue, meter, channel, before.get("volume_weight"))) is not None:
            yield channel, {"volume_weight": weight} | ({"name": name} if name else {})


def _ask_weight(dialogue: Dialogue, meter: Found, channel: int, configured: object) -> object:
    """Return a channel's weight as it is to stand in the file, or None to leave the channel out.

    A configured weight is changed only on the user's word, as that changes the past.
    """
    measured, counts = meter.weights.get(channel), meter.readings[channel].counts
    if configured is not None:
        try:
            is_same = measured in (None, spelling.volume_weight(configured))
        except ValueError:
            configured, is_same = None, False
        question = Text("setup.change_weight", channel=channel, measured=measured, configured=str(configured))
        if is_same or (configured is not None and not dialogue.confirm(question, default=False)):
            return configured
    if measured is None and counts:
        question = Text("setup.display", channel=channel)
        measured = dialogue.ask_until_valid(question, "", lambda typed: weight_from_display(typed, counts))
    elif measured is None:
        measured = dialogue.ask_until_valid(Text("setup.weight", channel=channel), "", _typed_weight)
    if measured is None:
        dialogue.tell("setup.channel_left_out", channel=channel)
        return None
    dialogue.tell("setup.weighed", channel=channel, weight=measured, volume=(counts or 0) * measured)
    return int(measured) if measured >= 1 else float(measured)


def _typed_weight(typed: str) -> Decimal:
    try:
        return spelling.volume_weight(typed)
    except ValueError:
        raise BadRequest(Text("setup.not_a_weight")) from None
