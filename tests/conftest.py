import importlib
import os
import signal
import warnings
from pathlib import Path

import pytest
from hypothesis import settings
from torch.distributions import Distribution

pytest.register_assert_rewrite("exact", "kalman")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Compiled code is kept in the checkout, and not in the user's home.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "home")
if "PYTEST_XDIST_WORKER" not in os.environ:
    # ArviZ 0.x writes a file there on its first import of a day, over which workers would race.
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("arviz")
# A shell starts its background jobs with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def validating_distributions():
    """Importing Zuko turns torch's checks of distributions off, for every later test."""
    Distribution.set_default_validate_args(True)
