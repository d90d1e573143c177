import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def outside_data():
    folder = os.environ.get("ROBUST_SHADOWS_DATA")
    if not folder:
        pytest.skip("ROBUST_SHADOWS_DATA does not name the folder of outside data")
    return Path(folder)
