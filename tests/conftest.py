import signal

import pytest
from hypothesis import settings
from torch.distributions import Distribution

pytest.register_assert_rewrite("exact", "kalman")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# A shell starts its background jobs with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def validating_distributions():
    """Importing Zuko turns torch's checks of distributions off, for every later test."""
    Distribution.set_default_validate_args(True)
