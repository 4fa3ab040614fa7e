"""`report`: makes the sheet for the water utility from the ledger, and asks the meter for what that lacks."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path

from agent.cli.arguments import flattened
from agent.commands.requests import chosen
from agent.config.load import load
from agent.config.mistakes import unknown
from agent.errors import BadRequest, Failure
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.language import Language
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.periods import Period, to_stamp
from agent.polling.plant import Plant
from agent.reports import forms
from agent.reports.evidence import Evidence, channels_of, last_model
from agent.reports.forms import terminal
from agent.reports.page import made_on, page_of
from agent.reports.sheet import sheets_of
from agent.reports.span import Span
from agent.settings import MeterSettings
from agent.util.files import replacing


def main(arguments: Namespace) -> bool:
    plant, output = Plant(load(arguments.config, as_visitor=True)), arguments.output
    meter = plant.meters[arguments.meter].info if arguments.meter in plant.meters else _removed(plant, arguments.meter)
    if output:
        _check_output(output)
    now = to_stamp(plant.clock.now(), meter.zone)
    span = Span.asked(arguments.month, arguments.first, arguments.last, Period(arguments.period), now)
    evidence = _from_the_ledger(plant, meter, span, flattened(arguments.channels))
    if lacking := evidence.lacking():
        evidence = _with_the_meter(plant, evidence, lacking)
    pages = [page_of(sheet, plant.settings) for sheet in sheets_of(evidence)]
    for channel in evidence.bookings:
        if not evidence.has_begun_on(channel):
            print(f"Note: channel {channel} has no sheet, as nothing is known of it in {span}", file=sys.stderr)
    made = made_on(meter.language, now)
    if output is None:
        print(terminal.render(pages, made))
        return True
    content = forms.render(output.suffix.lower(), pages, made)
    try:
        with replacing(output) as file:
            file.write(content)
    except OSError as error:
        raise Failure(f"cannot write {output}: {error.strerror}. Choose another folder, or free its disk") from error
    print(f"Wrote {output}", file=sys.stderr)
    return True


def _check_output(path: Path) -> None:
    """Refuse an output file that cannot be written. This comes before the meter is asked, which may take a while."""
    if path.suffix.lower() not in forms.MODULES:
        raise BadRequest(f"--output: the file's ending picks the form, so it must be {', '.join(forms.MODULES)}")
    if not os.path.isdir(path.parent):
        raise Failure(f"cannot write {path}: there is no folder {path.parent}. Make it first")
    if not all(os.access(part, os.W_OK) for part in (path, path.parent) if os.path.exists(part)):
        raise Failure(f"cannot write {path}: permission denied. Choose another file or folder")


def _removed(plant: Plant, meter_id: str) -> MeterInfo:
    """Describe a meter that only the ledger knows. It has no configured channels, so all are read as stored."""
    settings, ledger = plant.settings, Ledger(plant.settings, only_reading=meter_id)
    with contextlib.closing(ledger.database):
        try:
            keys = ledger.keys() if ledger.database.may_exist() else []
        except LedgerUnavailable as failure:
            print(f"Note: {failure}. A meter that was removed cannot be found", file=sys.stderr)
            keys = []
        if not (own := [key for key in keys if key[0] == meter_id]):
            raise BadRequest(_no_such_meter(meter_id[:60], plant.meters, [name for name, _ in keys]))
        model = last_model(Books(ledger), own)
    zone, language = settings.zone_of(meter_id), Language(settings.language)
    return MeterInfo(meter_id, meter_id, zone, settings.interval, language, (), model, MeterSettings(model=model.model))


def _no_such_meter(typed: str, configured: Collection[str], in_the_ledger: Iterable[str]) -> str:
    message = f'there is no meter "{typed}". {unknown(typed, configured)}'
    if removed := [name for name in dict.fromkeys(in_the_ledger) if name not in configured]:
        stop = "" if message.endswith("?") else "."
        return f"{message}{stop} The history also holds: {', '.join(removed)}"
    return message


def _channels(asked: list[int] | None, known: Iterable[int]) -> list[int]:
    channels = sorted(set(known))
    try:
        return chosen(asked, channels, "channel") or channels
    except ValueError as error:
        raise BadRequest(f"--channels: {error}") from None


def _from_the_ledger(plant: Plant, meter: MeterInfo, span: Span, asked: list[int] | None) -> Evidence:
    """Read the span's channels, and the configured ones, of which the meter may know more than the ledger."""
    ledger = Ledger(plant.settings, only_reading=meter.id)
    try:
        with contextlib.closing(ledger.database):
            books = Books(ledger)
            channels = _channels(asked, (*meter.channels, *channels_of(books, meter, span)))
            return Evidence.read(books, meter, span, channels, plant.clock.now())
    except LedgerUnavailable as failure:
        if not (meter.channels and meter.has(Ability.ARCHIVE)):
            raise
        print(f"Note: {failure}. The meter is asked, and the agent's incidents are missing", file=sys.stderr)
        return Evidence(meter, span, plant.clock.now(), dict.fromkeys(_channels(asked, meter.channels), ()))


def _with_the_meter(plant: Plant, evidence: Evidence, lacking: tuple[int, int]) -> Evidence:
    """Fill in what the ledger lacks from the meter. Its failure is only a note, unless the ledger has nothing."""
    from agent.cli.output import Progress
    from agent.cli.runner import CommandRunner  # It brings the MQTT client, which most reports do without.
    from agent.commands.report_data import completed, request_for

    meter = evidence.meter
    configured = replace(evidence, bookings={n: own for n, own in evidence.bookings.items() if n in meter.channels})
    progress = Progress(f"asking {meter.id} for what the history lacks")
    try:
        with CommandRunner(plant) as runner:
            data = runner.run(plant.meters[meter.id], "report_data", request_for(configured, lacking), progress.show)
        filled, failure = completed(configured, data), data["failure"]
        evidence = replace(filled, bookings={**evidence.bookings, **filled.bookings})
    except Failure as error:
        if not evidence.has_begun:
            raise Failure(
                f"the history holds nothing of {evidence.span}, and the meter cannot be asked: {error}"
            ) from error
        failure = str(error)
    finally:
        progress.clear()
    if failure:
        print(f"Note: the history lacks part of the range, and the meter cannot be asked: {failure}", file=sys.stderr)
    return evidence
