import gc
import os

import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)

# With more ranks than cores, gloo's thread preempts the one whose lock it then spins on. This stops that.
if hasattr(os, "SCHED_BATCH"):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def pytest_collection_finish():
    """The collector need not walk through all that was imported, nor an optimizer that seeks its modules."""
    gc.freeze()
