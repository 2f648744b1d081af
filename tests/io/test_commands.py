import pytest

import rtocl
from rtocl.io.commands import sweep_commands


@pytest.mark.parametrize(("max_risks", "written"), [(None, "0.1"), ([0.1, 0.3, 0.2], "0.1:0.3:3"), ([0.1], "LO:HI:N")])
def test_a_sweep_of_the_limit_is_never_written_as_one_of_the_context(max_risks, written):
    limit = rtocl.RiskLimit(rtocl.load_model("rp-quantec-2010"), 0.1)
    assert f" --max-risk {written} " in sweep_commands(["rtocl plan"], limit, max_risks, {}, {})[-1]
