import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def market_data():
    """Finds a file of licensed market data, which the project cannot ship."""

    def find(name):
        folder = os.environ.get("ROLLING_SMC_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"needs {name} in the folder that ROLLING_SMC_DATA names")
        return Path(folder) / name

    return find
