"""Generated runs in one process. `make generated` runs many more."""

import pytest
from hypothesis import given

from tests.generated.kinds import KINDS, run_settings


@pytest.mark.parametrize("claim", KINDS)
def test_in_one_process(claim):
    judge, plans, count = KINDS[claim]

    @run_settings(count)
    @given(plans)
    def holds(plan):
        judge(plan)

    holds()
