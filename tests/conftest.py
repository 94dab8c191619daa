import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, is_hypothesis_test, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("seeded"), derandomize=False, print_blob=True)
settings.load_profile("seeded")
LONG_FACTOR = 25

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_modifyitems(config, items):
    """A long run multiplies each test's examples here, since a test's own `@settings` overrules a profile's number."""
    if config.getoption("hypothesis_profile") != "long":
        return
    for test in {getattr(item, "function", None) for item in items}:
        if is_hypothesis_test(test):
            own = test._hypothesis_internal_use_settings
            test._hypothesis_internal_use_settings = settings(own, max_examples=LONG_FACTOR * own.max_examples)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's models and tables, which the project may read but not hold."""
    folder = Path(os.environ.get("SHAPCIRCUITS_DATA", SHARED))
    # `make data` gets only what the studies and benchmarks read.
    if not (folder / "public-networks").is_dir():
        pytest.skip(f"needs the outside data in {folder}")
    return folder
