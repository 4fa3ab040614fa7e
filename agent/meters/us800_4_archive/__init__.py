"""The US800-4's hourly, daily and monthly archives. The maker's text leaves much open, so that is measured.

A *stamp* here is the time in a request. A *moment* is when the counters had the values that it returns.
"""
