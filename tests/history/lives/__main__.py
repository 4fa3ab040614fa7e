"""Many lives, or the search for one that notices each missing rule. Run with `make lives`."""

import argparse
import logging
import multiprocessing
import sys
import traceback

import pytest

from tests.history.lives.rules import RULES
from tests.history.lives.strategies import draw, live_through


def failure_of(life):
    try:
        live_through(*life)
    except Exception as failure:
        where = traceback.extract_tb(failure.__traceback__)[-1]
        return f"{where.name}:{where.lineno} {failure!r}"[:900]
    return None


def shortest_failure(life):
    """The life without the events that its failure does not need, or None if it passes."""
    (plant, story), failure = life, failure_of(life)
    for index in reversed(range(len(story) if failure else 0)):
        if still := failure_of((plant, shorter := story[:index] + story[index + 1 :])):
            story, failure = shorter, still
    return failure and f"{(plant, story)}\n    {failure}"


def first_to_notice(task):
    rule, lives = task
    for number, life in enumerate(lives, 1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(*RULES[rule])
            failure = shortest_failure(life)
        if failure and not failure_of(life):
            return True, f"{rule}: life {number}, {failure}"
    return False, f"{rule}: NOT NOTICED"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lives", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without-each-rule", action="store_true")
    arguments = parser.parse_args()
    logging.disable()
    lives, bad = draw(arguments.lives, arguments.seed), 0
    with multiprocessing.Pool() as pool:
        if arguments.without_each_rule:
            for found, line in pool.imap(first_to_notice, [(rule, lives) for rule in RULES]):
                bad += not found
                print(line, flush=True)
            return bool(bad)
        for failure in filter(None, pool.imap_unordered(shortest_failure, lives, 10)):
            bad += 1
            print(failure, flush=True)
    print(f"{len(lives)} lives, {bad} failed")
    return bool(bad)


if __name__ == "__main__":
    sys.exit(main())
