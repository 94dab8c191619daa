import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's models and tables, which the project may read but not hold."""
    folder = Path(os.environ.get("SHAPCIRCUITS_DATA", SHARED))
    # `make data` gets only what the studies and benchmarks read.
    if not (folder / "public-networks").is_dir():
        pytest.skip(f"needs the outside data in {folder}")
    return folder
