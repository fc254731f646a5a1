import logging
import os
import shlex

# Set before numpy loads: parallel workers, and the processes that they start, should not fight for cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["FSB_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def only_warnings(caplog):
    """Cobaya sets the level of the root logger, and would leave it to the next test."""
    caplog.set_level(logging.WARNING)


@pytest.fixture
def fsb(tmp_path, monkeypatch, capfd):
    """Runs the command in a copy of the examples, and returns what it printed."""
    from support import checkout

    from fsb_likelihood.commands.cli import main

    monkeypatch.chdir(checkout(tmp_path))

    def run(arguments, status=0):
        found = main(shlex.split(arguments))
        output = "".join(capfd.readouterr())
        assert found == status, output
        return output

    return run
