"""The limits on guessing the page's password."""

import pytest

from agent.web.auth import MOST_WAITING, Access, BasicAuth
from tests.support.clocks import MovableClock

RIGHT, WRONG = "па:роль".encode(), b"guess"


class Crowd(MovableClock):
    """Makes attempts at one moment: whenever one of them begins to wait, the next arrives."""

    def __init__(self):
        super().__init__()
        self._auth = BasicAuth(RIGHT.decode(), self)

    def attempt(self, *attempts):
        """Take addresses with passwords. Return each one's answer, with the seconds that it waited."""
        self._arriving, self._waits, self._answers = list(enumerate(attempts)), {}, {}
        self._let_all_arrive()
        super().sleep(max(self._waits.values(), default=0))
        return [(self._answers[n], round(self._waits.get(n, 0), 2)) for n in range(len(attempts))]

    def sleep(self, seconds):
        self._waits[self._latest] = seconds
        self._let_all_arrive()

    def pause(self, seconds):
        super().sleep(seconds)

    def _let_all_arrive(self):
        while self._arriving:
            number, (address, password) = self._arriving.pop(0)
            self._latest = number
            self._answers[number] = self._auth.check(address, "pi.example", password)


@pytest.fixture
def crowd():
    return Crowd()


def test_guesses_take_turns_and_only_a_known_owner_goes_past_them(crowd, caplog):
    assert crowd.attempt(("owner", RIGHT), ("stranger", None)) == [(Access.GRANTED, 0), (Access.UNAUTHORIZED, 0)]
    *guesses, owner, newcomer = crowd.attempt(*[("owner", WRONG)] * 6, ("owner", RIGHT), ("newcomer", RIGHT))
    assert guesses == [(Access.UNAUTHORIZED, wait) for wait in (0.5, 1, 1.5, 2, 2.5, 3)]
    assert (owner, newcomer) == ((Access.GRANTED, 0), (Access.GRANTED, 3.5))
    assert caplog.messages == ["a wrong password for the page came from owner"]


@pytest.mark.parametrize(("pause", "wait"), [(59, 0.5), (61, 0)])
def test_the_right_password_is_as_slow_as_a_wrong_one_for_a_minute(crowd, pause, wait):
    crowd.attempt(("stranger", WRONG))
    crowd.pause(pause)
    assert crowd.attempt(("newcomer", RIGHT)) == [(Access.GRANTED, wait)]


def test_one_address_cannot_fill_the_queue(crowd):
    *guesses, newcomer = crowd.attempt(*[("stranger", WRONG)] * 30, ("newcomer", RIGHT))
    assert [answer for answer, _ in guesses] == [Access.UNAUTHORIZED] * 21 + [Access.TOO_MANY_ATTEMPTS] * 9
    assert newcomer == (Access.GRANTED, 11)


def test_a_full_queue_betrays_no_password_and_keeps_no_known_owner_out(crowd):
    crowd.attempt(("owner", RIGHT))
    strangers = [(f"stranger {n}", WRONG) for n in range(MOST_WAITING)]
    *_, wrong, right, owner = crowd.attempt(*strangers, ("late", WRONG), ("late", RIGHT), ("owner", RIGHT))
    assert (wrong, right, owner) == ((Access.TOO_MANY_ATTEMPTS, 0), wrong, (Access.GRANTED, 0))
    assert crowd.attempt(("late", RIGHT)) == [(Access.GRANTED, 0.5)]
