import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("GRIDPP_DATA"):
        pytest.skip("needs the real data: set GRIDPP_DATA to their folder")
    return Path(os.environ["GRIDPP_DATA"])
