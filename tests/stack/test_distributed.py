import pytest

from tests.support import ranks, split_ranks
from tests.support.helpers import torchrun

pytestmark = pytest.mark.slow


def passed(folder):
    return {marker.parent.name for marker in folder.glob("*/passed")}


def test_on_two_ranks(tmp_path):
    """All in one launch, as starting the ranks takes longer than most scenarios do."""
    torchrun("-m", ranks.__name__, tmp_path)
    assert passed(tmp_path) == {scenario.__name__ for scenario in ranks.SCENARIOS}


def test_split_matrices_on_two_ranks_and_then_on_four(tmp_path):
    expected = set()
    for count, scenarios in split_ranks.SCENARIOS.items():
        torchrun("-m", split_ranks.__name__, tmp_path, ranks=count)
        expected |= {scenario.__name__ for scenario in scenarios}
    assert passed(tmp_path) == expected
