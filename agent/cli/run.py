"""`run`: runs the agent until it is told to stop, and feeds the watchdog meanwhile."""

import logging
from argparse import Namespace

from agent import NAME, __version__
from agent.cli.process import StopSignal, Watchdog
from agent.config.load import load
from agent.history.store.lock import hold_ledger
from agent.service import Service
from agent.util.tuning import share_one_heap

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> bool:
    stop = StopSignal()
    settings = load(arguments.config)
    with hold_ledger(settings):
        _serve(Service(settings), Watchdog(arguments.heartbeat), stop)
    return not stop.has_crashed


def _serve(service: Service, watchdog: Watchdog, stop: StopSignal) -> None:
    log.info("%s %s is polling %s", NAME, __version__, ", ".join(service.plant.meters))
    share_one_heap()
    service.start()
    watchdog.notify("READY=1")
    watchdog.beat()
    while not stop.wait(watchdog.beat_seconds):
        if service.is_advancing():
            watchdog.beat()
    watchdog.notify("STOPPING=1")
    service.stop()
    log.info("stopped")
