import pytest

from tests.support import ranks
from tests.support.helpers import torchrun

pytestmark = pytest.mark.slow


def test_on_two_ranks(tmp_path):
    """All in one launch, as starting the ranks takes longer than most scenarios do."""
    torchrun("-m", ranks.__name__, tmp_path)
    passed = {folder.parent.name for folder in tmp_path.glob("*/passed")}
    assert passed == {scenario.__name__ for scenario in ranks.SCENARIOS}
