import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_lie_momentum as tlm
from tests.support.helpers import CASES, F64, close, feed, identical, norm_error, orthogonality


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16], ids=str)
def test_a_point_near_its_group_is_put_on_it_in_place(case, dtype):
    exact = case.points(5)
    p = case.parameter((exact + 0.02 * torch.randn_like(exact)).to(dtype))
    address, loss = p.data_ptr(), p.square().sum()
    tlm.project_([p])
    assert case.error(p) < (1e-12 if dtype == F64 else 2e-2) and p.data_ptr() == address
    close(p, exact, 0.15)
    feed(tlm.LieAdam([p]), p, [torch.ones_like(p)])
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def test_it_takes_whatever_an_optimizer_takes():
    forms = [
        lambda p: ([p], "so3"),
        lambda p: (p, "so3"),
        lambda p: (iter([("name", p)]), "so3"),
        lambda p: ([{"params": p, "manifold": "so3", "lr": 1}], "se3"),
        lambda p: ([{"params": iter([("name", p)])}], "so3"),
    ]
    start = tlm.so3.random(4, dtype=F64) + torch.randn(4, 3, 3) / 9
    for form in forms:
        p = torch.nn.Parameter(start.clone())
        tlm.project_(*form(p))
        expected = [Rotation.align_vectors(a.T, np.eye(3))[0].as_matrix() for a in start.numpy()]
        close(p, torch.stack([*map(torch.from_numpy, expected)]), 1e-10)


def test_ordinary_weights_stay_and_any_shape_of_stiefel_is_reached():
    plain, wide, conv = torch.randn(3, 3), torch.randn(3, 7), torch.randn(4, 2, 3, 3)
    q, before = torch.tensor([[0.0, 0, 0, 0], [1e30, 0, 1e30, 0]]), plain.clone()
    names = None, "stiefel", "stiefel_conv", "quat_wxyz"
    pairs = zip((plain, wide, conv, q), names, strict=True)
    tlm.project_({"params": [p], "manifold": name} for p, name in pairs)
    identical(plain, before)
    assert max(orthogonality(wide.T), orthogonality(conv.flatten(1).T), norm_error(q)) < 1e-5


@pytest.mark.parametrize(
    ("bad", "message"),
    [(torch.full((3, 3), torch.nan), "NaN"), (torch.ones(4, 4), "needs the shape")],
    ids=["nan", "shape"],
)
def test_an_error_names_the_parameter_and_changes_nothing(bad, message):
    good = 2 * torch.eye(3)
    with pytest.raises(ValueError, match=f"parameter 1 'bad'.*{message}"):
        tlm.project_([("good", good), ("bad", bad)], "so3")
    identical(good, 2 * torch.eye(3))
    with pytest.raises(ValueError, match="manifold must be"):
        tlm.project_([good], "SO3")
