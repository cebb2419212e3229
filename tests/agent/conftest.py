import pytest

from tests.agent.rig import open_rig


@pytest.fixture
def rig(tmp_path):
    with open_rig(tmp_path) as made:
        yield made
