"""`run`: the agent."""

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
    supervisor = Watchdog(arguments.heartbeat)
    log.info("%s %s is polling %s", NAME, __version__, ", ".join(service.plant.meters))
    share_one_heap()
    service.start()
    supervisor.notify("READY=1")
    supervisor.beat()
    while not stop.wait(supervisor.beat_seconds):
        if service.is_advancing():
            supervisor.beat()
    supervisor.notify("STOPPING=1")
    service.stop()
    log.info("stopped")
    return not stop.has_crashed
