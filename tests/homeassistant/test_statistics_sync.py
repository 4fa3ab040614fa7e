"""The job that imports statistics, in the real service on a moved clock."""

import contextlib
import itertools

import pytest

from agent.homeassistant.api import TokenRefused
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import us800_4
from tests.support.consumers import Recorded

SIGN_OF_LIFE = "auth/current_user"


class WatchedHome(Recorded):
    """Notes when it is connected to and called. `fails` gives the error for a call, if it is to have one."""

    def __init__(self, clock):
        super().__init__()
        self.attempts, self.calls = [], []
        self.open_connections = 0
        self.fails = lambda command, arguments: None
        self._clock = clock

    @contextlib.contextmanager
    def connect(self, settings):
        self.attempts.append(self._clock.monotonic())
        super().connect(settings)
        self.open_connections += 1
        try:
            yield self
        finally:
            self.open_connections -= 1

    def call(self, command, **arguments):
        self.calls.append((self._clock.monotonic(), command))
        if error := self.fails(command, arguments):
            raise error
        return super().call(command, **arguments)


@pytest.fixture
def home(site):
    site.consumers.home = WatchedHome(MovableClock())
    return site.consumers.home


@pytest.fixture
def running(site, wire, home):
    """Two meters with a day of history. The stand-in keeps the statistic of the second, whose channel is 1."""
    clock = MovableClock()
    line = wire(*(SimulatedUs8004(address=n, serial=n, pipes=[Pipe(5), Pipe(5)], clock=clock) for n in (1, 2)))
    return site(line, days=1, steps=False, meters={"m": us800_4(1, [2]), "other": us800_4(2)})


def gaps(times):
    return [round(later - earlier) for earlier, later in itertools.pairwise(times)]


def test_attempts_slow_down_in_an_outage_which_is_logged_once_and_start_anew_after_it(running, home, caplog):
    # In the second outage, the first failure is that of the open connection.
    for delays in ([2, 4, 8, 16, 20], [4, 8, 16, 20, 20]):
        home.is_up = False
        home.attempts.clear()
        caplog.clear()
        running.run_for(100)
        assert gaps(home.attempts)[:5] == delays
        assert caplog.text.count("cannot reach Home Assistant") == 1
        home.is_up = True
        running.run_for(21)
        assert len(home.hours) >= 24


def test_a_refused_token_is_logged_and_never_tried_again(running, home, caplog):
    home.fails = lambda command, arguments: TokenRefused("refused the token")
    running.run_for(60)
    running.live(2)
    assert (len(home.attempts), caplog.text.count("refused the token")) == (1, 1)


def test_a_sign_of_life_finds_a_restart_and_what_home_assistant_has_lost_comes_again(running, home):
    running.run_for(120)
    assert [command for _, command in home.calls[-4:]] == [SIGN_OF_LIFE] * 4
    assert (gaps(at for at, _ in home.calls[-4:]), len(home.attempts)) == ([15, 15, 15], 1)
    before, home.hours, home.is_up = home.hours, {}, False
    running.run_for(15)
    assert home.open_connections == 0
    home.is_up = True
    running.run_for(20)
    assert home.hours == before != {}


def test_an_unexpected_error_in_one_statistic_is_its_trouble_and_holds_up_no_other(running, home, caplog):
    running.allows_bugs = True
    home.fails = lambda command, arguments: KeyError() if "m_2" in str(arguments) else None
    running.run_for(120)
    assert (len(home.hours) >= 24, len(home.attempts)) == (True, 1)
    assert ["m_2" in trouble for trouble in running.service.troubles.messages()] == [True]
    assert caplog.text.count("Traceback") == 1
    home.fails = lambda command, arguments: None
    running.run_for(16)
    assert running.service.troubles.messages() == []


@pytest.mark.parametrize("has_news", [False, True])
def test_an_unexpected_error_in_the_connection_drops_it(running, home, has_news):
    running.run_for(60)
    running.allows_bugs = True
    home.fails = lambda command, arguments: KeyError() if len(home.attempts) == 1 else None
    imported = len(home.hours)
    if has_news:
        running.step(3600)
    running.run_for(60)
    assert (len(home.attempts), home.open_connections) == (2, 1)
    assert (len(home.hours), running.service.troubles.messages()) == (imported + has_news, [])
