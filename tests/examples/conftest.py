import pytest

from torch_lie_momentum.least_squares.batched import Batched
from torch_lie_momentum.least_squares.loop import launch


@pytest.fixture
def ctrl_c_after(monkeypatch):
    """Interrupts LieLeastSquares after some iterations. Its list gets the loss after each."""

    def arm(count):
        iterate, losses = Batched.following, []

        def interrupted(self, now, tolerance):
            if len(losses) == count:
                raise KeyboardInterrupt
            result = iterate(self, now, tolerance)
            losses.append(result[0].model.losses.sum().item())
            return result

        monkeypatch.setattr(launch, "schedule_of", lambda *_: None)
        monkeypatch.setattr(Batched, "following", interrupted)
        return losses

    return arm
