"""`run`: runs the agent until it is told to stop, and feeds the watchdog meanwhile."""

import logging
from argparse import Namespace

from agent import NAME, __version__
from agent.cli.process import StopSignal, Watchdog
from agent.config.load import load
from agent.service import Service
from agent.util.tuning import share_one_heap

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> bool:
    stop = StopSignal()
    service = Service(load(arguments.config))
    watchdog = Watchdog(arguments.heartbeat)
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
    return not stop.has_crashed
