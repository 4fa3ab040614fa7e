import contextlib
import resource
import sys

import pytest


@pytest.fixture
def full_disk(monkeypatch):
    """Gives a context in which this process can write no file beyond so many bytes."""
    monkeypatch.setattr(
        sys, "dont_write_bytecode", True
    )  # Python would keep a cut-off .pyc file, and fail on it later.

    @contextlib.contextmanager
    def limited_to(size):
        before = _, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited_to
