import logging

import pytest


@pytest.fixture(autouse=True)
def only_warnings(caplog):
    """A command that an earlier test ran leaves the logger at INFO."""
    caplog.set_level(logging.WARNING, "fsb_likelihood")
