import pytest
from hypothesis import settings

pytest.register_assert_rewrite("exact", "kalman")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
