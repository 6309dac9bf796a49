import gc

import pytest


@pytest.fixture(autouse=True)
def _few_live_objects():
    """An optimizer that is given parameters searches all live objects for their modules. Hide the old."""
    gc.freeze()
    yield
    gc.unfreeze()
