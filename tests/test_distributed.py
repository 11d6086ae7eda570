import pytest

import ranks
from helpers import torchrun

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scenario", [scenario.__name__ for scenario in ranks.SCENARIOS])
def test_on_two_ranks(scenario, tmp_path):
    torchrun(ranks.__file__, scenario, tmp_path)
