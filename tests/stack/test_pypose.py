"""pypose's own parameters, beside the matrices that they stand for."""

import copy

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64, OPTIMIZERS, SIDES, close, descend, identical, scalars, solve
from tests.support.stored import matrices_of

pytestmark = pytest.mark.slow
STRINGS = {"SE3": "xyz+quat_xyzw", "SO3": "quat_xyzw"}


@pytest.fixture
def pypose():
    return pytest.importorskip("pypose")


class Twins:
    """One loss, on a parameter of pypose's and on its matrices."""

    def __init__(self, pypose, kind):
        self.string, self.manifold = STRINGS[kind], kind.lower()
        self.p = pypose.Parameter(getattr(pypose, f"randn_{kind}")(5, sigma=2, dtype=F64))
        self.twin = torch.nn.Parameter(self.matrices())
        self.points, self.targets = torch.randn(2, 4, 5, 3, dtype=F64)

    def matrices(self):
        return matrices_of(self.string, self.p.detach().tensor())

    def loss(self):
        return (self.p.Act(self.points) - self.targets).square().mean()

    def twin_loss(self):
        points = torch.nn.functional.pad(self.points, (0, self.twin.shape[-1] - 3), value=1)
        return ((self.twin @ points[..., None])[..., 0] - self.targets).square().mean()


@pytest.mark.parametrize("ltype", STRINGS)
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("fused", [True, False, "triton"])
def test_it_takes_the_steps_of_its_matrix(pypose, ltype, kind, side, fused, tmp_path):
    both = Twins(pypose, ltype)
    opt = OPTIMIZERS[kind]([both.p], trivialization=side, fused=fused)
    other = OPTIMIZERS[kind]([both.twin], trivialization=side, manifold=both.manifold)
    descend(opt, both.loss, 6)
    descend(other, both.twin_loss, 6)
    close(both.matrices(), both.twin)
    for each, loss, folder in ((opt, both.loss, "pypose"), (other, both.twin_loss, "twin")):
        each.zero_grad()
        loss().backward()
        with tlm.TensorBoardLogger(each, tmp_path / folder) as log:
            log(0.0)
    found, expected = scalars(tmp_path / "pypose"), scalars(tmp_path / "twin")
    assert found["group0/step_angle"] == pytest.approx(expected["group0/step_angle"])
    assert found["group0/grad_norm"] == pytest.approx(expected["group0/grad_norm"])
    assert found["group0/distance"][0] < 1e-12


@pytest.mark.parametrize("ltype", STRINGS)
@pytest.mark.parametrize("side", SIDES)
def test_lbfgs_takes_the_steps_of_its_matrix(pypose, ltype, side):
    """Later iterations magnify rounding, so it compares the first two, and then the minimum."""
    both, options = Twins(pypose, ltype), {"max_iter": 2, "trivialization": side}
    opt = tlm.LieLBFGS([both.p], **options)
    other = tlm.LieLBFGS([both.twin], manifold=both.manifold, **options)
    for steps, tolerance in ((1, 1e-9), (100, 1e-6)):
        solve(opt, both.loss, steps)
        solve(other, both.twin_loss, steps)
        close(both.matrices(), both.twin, tolerance)
    assert opt.status == "converged"


@pytest.mark.parametrize("dtype", [F64, torch.bfloat16], ids=str)
def test_its_state_is_plain_and_resumes(pypose, dtype, tmp_path):
    p = pypose.Parameter(pypose.randn_SE3(3).to(dtype))
    opt, twist = tlm.LieAdam([p], 0.1), torch.tensor([1, 2, 3, 4, 5, 6, 0], dtype=dtype)
    p.grad = twist.expand(3, 7).clone()
    opt.step()
    torch.save(opt.state_dict(), tmp_path / "state.pt")
    resumed = tlm.LieAdam([twin := copy.deepcopy(p)])
    resumed.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    if dtype == F64:
        identical(resumed.state[twin], opt.state[p])
    twin.grad = p.grad.clone()
    opt.step()
    resumed.step()
    identical(twin.tensor(), p.tensor())


def test_project_normalises_its_quaternion(pypose):
    p = pypose.Parameter(pypose.SE3([[1.0, 2, 3, 0, 0, 0, 2]]))
    tlm.project_([p])
    assert p.tolist() == [[1, 2, 3, 0, 0, 0, 1]]


def test_a_loss_that_reads_the_quaternion_is_refused_and_later_skipped(pypose, fused):
    both = Twins(pypose, "SO3")
    p, start = both.p, both.matrices()
    opt = tlm.LieAdam([p], fused=fused)
    with pytest.raises(ValueError, match="reads its quaternion directly"):
        descend(opt, lambda: p.euler().sum(), 1)
    with pytest.raises(ValueError, match="reads its quaternion directly"):
        solve(tlm.LieLBFGS([p]), lambda: p.euler().sum())
    identical(both.matrices(), start)
    descend(opt, both.loss, 1)
    descend(opt, lambda: p.euler().sum(), 1)
    assert opt.state[p]["skipped"] == 5


@pytest.mark.parametrize("ltype", ["Sim3", "RxSO3", "se3", "so3"])
def test_its_other_types_are_refused_by_name(pypose, ltype):
    p = pypose.Parameter(getattr(pypose, f"randn_{ltype}")(2))
    with pytest.raises(TypeError, match=rf"parameter 0 'pose'.*LieTensor of the type {ltype},"):
        tlm.LieMomentum([("pose", p)], 0.1, manifold="euclidean")


def test_residuals_refuse_it_and_tell_how_to_hold_it(pypose):
    p = pypose.Parameter(pypose.randn_SE3(2))
    errors = tlm.Residuals(lambda x: x.Log().tensor(), (p, [0, 1]))
    with pytest.raises(ValueError, match=r'pypose.*manifold="xyz\+quat_xyzw"'):
        tlm.LieLeastSquares([p], errors).step()
