"""`report`: makes the sheet for the water utility from the ledger, and asks the meter for what that lacks."""

import contextlib
import os
import sys
from argparse import Namespace
from pathlib import Path

from agent.cli.arguments import flattened
from agent.commands.catalogue import find_meter
from agent.commands.requests import chosen
from agent.config.load import load
from agent.errors import BadRequest, Failure
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.reports import forms
from agent.reports.evidence import Evidence
from agent.reports.forms import terminal
from agent.reports.page import made_on, page_of
from agent.reports.sheet import sheets_of
from agent.reports.span import Span
from agent.util.files import replacing


def main(arguments: Namespace) -> bool:
    plant, output = Plant(load(arguments.config, as_visitor=True)), arguments.output
    meter = find_meter(plant.meters, arguments.meter)
    if output:
        _check_output(output)
    now = to_stamp(meter.clock.now(), meter.info.zone)
    span = Span.asked(arguments.month, arguments.first, arguments.last, Period(arguments.period), now)
    evidence = _from_the_ledger(plant, meter, span, _channels(arguments, meter.info))
    if lacking := evidence.lacking():
        evidence = _with_the_meter(plant, evidence, lacking)
    pages = [page_of(sheet, plant.settings) for sheet in sheets_of(evidence)]
    made = made_on(meter.info.language, now)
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


def _channels(arguments: Namespace, meter: MeterInfo) -> list[int]:
    configured = list(meter.channels)
    try:
        return chosen(flattened(arguments.channels), configured, "channel") or configured
    except ValueError as error:
        raise BadRequest(f"--channels: {error}") from None


def _from_the_ledger(plant: Plant, meter: Meter, span: Span, channels: list[int]) -> Evidence:
    ledger = Ledger(plant.settings, only_reading=meter.id)
    try:
        with contextlib.closing(ledger.database):
            return Evidence.read(Books(ledger), meter.info, span, channels, meter.clock.now())
    except LedgerUnavailable as failure:
        if not meter.info.has(Ability.ARCHIVE):
            raise
        print(f"Note: {failure}. The meter is asked, and the agent's incidents are missing", file=sys.stderr)
        return Evidence(meter.info, span, meter.clock.now(), dict.fromkeys(channels, ()))


def _with_the_meter(plant: Plant, evidence: Evidence, lacking: tuple[int, int]) -> Evidence:
    """Fill in what the ledger lacks from the meter. Its failure is only a note, unless the ledger has nothing."""
    from agent.cli.output import Progress
    from agent.cli.runner import CommandRunner  # It brings the MQTT client, which most reports do without.
    from agent.commands.report_data import completed, request_for

    progress = Progress(f"asking {evidence.meter.id} for what the history lacks")
    try:
        with CommandRunner(plant) as runner:
            data = runner.run(
                plant.meters[evidence.meter.id], "report_data", request_for(evidence, lacking), progress.show
            )
        evidence, failure = completed(evidence, data), data["failure"]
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
