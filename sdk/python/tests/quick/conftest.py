from contextlib import closing

import pytest

from standin import StandIn


@pytest.fixture
def bridge(tmp_path):
    with closing(StandIn(tmp_path)) as standin:
        yield standin
