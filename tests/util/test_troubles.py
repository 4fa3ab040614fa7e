"""Lasting troubles, their boundary, and how seldom they are logged."""

import logging

import pytest

from agent.util.log_once import LogOnce
from agent.util.troubles import Troubles


def test_a_trouble_shows_its_latest_words_and_tells_only_of_changes(caplog):
    troubles, shown = Troubles("well"), []
    troubles.changed.connect(lambda: shown.append(troubles.messages()))
    for message in (None, "ahead", "ahead", "behind", "ahead", None, "ahead"):
        troubles.set("clock", message)
    assert shown == [["ahead"], ["behind"], ["ahead"], [], ["ahead"]]
    assert caplog.messages == ["well: ahead", "well: behind", "well: ahead"]


def test_expected_errors_and_interrupts_pass_a_boundary():
    troubles = Troubles("well")
    for error in (KeyError, KeyboardInterrupt, SystemExit):
        with pytest.raises(error), troubles.boundary("job", expected=(KeyError,)):
            raise error
    assert troubles.messages() == []


def test_a_boundary_holds_although_its_trouble_cannot_be_published():
    troubles = Troubles("well")
    troubles.changed.connect(lambda: 1 / 0)
    with troubles.boundary("poll") as boundary:
        raise KeyError
    assert boundary.has_failed
    assert [text.values["error"] for text in troubles.messages()] == ["KeyError"]


def test_a_message_that_wobbles_does_not_fill_the_log(caplog):
    caplog.set_level(logging.INFO)
    once = LogOnce(logging.getLogger("test"), most=3)
    for number in range(100):
        once.report(f"{number} s ahead")
    assert once.message == "99 s ahead"
    once.clear("it is right again")
    once.clear("it is right again")
    assert caplog.messages == ["0 s ahead", "1 s ahead", "2 s ahead", "it is right again"]
