"""Orthogonal weights that share one read from their device step as each would alone."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import identical

SHAPES = [(9, 4), (3, 7), (6, 6), (2, 5, 5), (8, 2), (7, 7)]


@pytest.mark.parametrize("kind", [tlm.LieMomentum, tlm.LieAdam, tlm.LieMuon])
def test_each_steps_as_it_would_alone(kind):
    """Among them are a complex one, a wild gradient, and one that is not finite."""
    starts = [torch.eye(*shape[-2:]).expand(shape) for shape in SHAPES]
    starts.append(torch.eye(5, 2, dtype=torch.complex64))
    joint, alone = ([start.clone().requires_grad_() for start in starts] for _ in range(2))
    together = kind(joint, 0.05, manifold="stiefel")
    each = [kind([weight], 0.05, manifold="stiefel") for weight in alone]
    for step in range(3):
        for i, (a, b) in enumerate(zip(joint, alone, strict=True)):
            a.grad = b.grad = torch.randn_like(a) * {(1, 0): 1e4, (1, 2): torch.nan}.get(
                (step, i), 1
            )
        for opt in (together, *each):
            opt.step()
    assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    identical(joint, alone)
    for a, b, opt in zip(joint, alone, each, strict=True):
        identical(together.state[a], opt.state[b])


def test_weights_that_share_their_memory_step_one_after_the_other():
    shared, alone = torch.eye(6, 3), torch.eye(6, 3, requires_grad=True)
    tied = [shared.detach().requires_grad_() for _ in range(2)]
    for weight in tied:
        alone.grad = weight.grad = torch.randn(6, 3)
        tlm.LieMomentum([alone], 0.1, manifold="stiefel").step()
    tlm.LieMomentum([{"params": [weight]} for weight in tied], 0.1, manifold="stiefel").step()
    identical(shared, alone)
