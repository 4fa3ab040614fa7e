import random

import pytest


@pytest.fixture(autouse=True)
def _seeded_pauses():
    """The pauses of proofs and retries are random, and every run of a test is to be the same."""
    random.seed(0)
