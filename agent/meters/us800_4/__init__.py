"""The US800-4: four channels over Modbus RTU or DCON, with a clock and archives.

The maker's text leaves much about the archives open, so that is measured. In this package a *stamp* is the time in a
request, and a *moment* is when the counters had the values that it returns.
"""

from agent.meters.us800_4.driver import Us8004

__all__ = ["Us8004"]
