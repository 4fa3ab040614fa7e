"""A person at a terminal."""

import os
import pty
import select
import signal
import time
from pathlib import Path

from tests.support.process import COMMAND
from tests.support.waiting import TIMEOUT, wait_for


class Person:
    """Runs the command on a pseudo-terminal, reads its screen and types answers."""

    def __init__(self, *arguments, command=COMMAND, env=None):
        self.screen, self._bytes, self._read_up_to = "", b"", 0
        self._pid, self._terminal = pty.fork()
        if self._pid == 0:
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests that run as a background job inherit it ignored
            os.execve(command, list(map(str, [command, *arguments])), os.environ | {"LANG": "C.UTF-8"} | (env or {}))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self._pid:
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        os.close(self._terminal)

    def sees(self, text, timeout=TIMEOUT):
        deadline = time.monotonic() + timeout
        while (at := self.screen.find(text, self._read_up_to)) < 0:
            assert self._read(deadline), f"{text!r} did not appear:\n{self.screen}"
        self._read_up_to = at + len(text)

    def answers(self, *script):
        """Each step is a piece of a question, and the answer to it."""
        for question, answer in script:
            self.sees(question)
            self.sees(": ")
            self.types(f"{answer}\n")

    def interrupts(self):
        """Press Ctrl+C once the program sleeps. Python misses a signal that comes between a prompt and its read."""
        wait_for(lambda: Path(f"/proc/{self._pid}/stat").read_text().rpartition(")")[2].split()[0] == "S")
        self.types("\x03")

    def types(self, text):
        os.write(self._terminal, text.encode())

    def exit_status(self, timeout=TIMEOUT):
        """Wait for the program to end."""
        deadline = time.monotonic() + timeout
        while self._read(deadline):
            pass
        assert time.monotonic() < deadline, self.screen
        assert "Traceback" not in self.screen, self.screen
        pid, self._pid = self._pid, None
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _read(self, deadline):
        try:
            is_ready = select.select([self._terminal], [], [], max(0, deadline - time.monotonic()))[0]
            news = os.read(self._terminal, 65536) if is_ready else b""
        except OSError:  # the program has ended
            return False
        self._bytes += news
        self.screen = self._bytes.decode(errors="ignore")
        return bool(news)
