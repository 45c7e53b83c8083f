import pytest
import strict_device


@pytest.fixture(params=["cuda", "apple"])
def rules(request):
    with strict_device.rules_of(request.param):
        yield request.param
