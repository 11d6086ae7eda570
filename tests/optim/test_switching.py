"""The factors on LieAdam's lr in the page on migrating."""

import re

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64, ROOT, descend
from tests.support.stored import fields_of, matrices_of, rows_of

PAGE = (ROOT / "docs/migrating.md").read_text("utf-8").partition("\n## From torch.optim")[0]
FACTORS = {
    string: float(factor)
    for strings, factor in re.findall(r"^\|.*\| (`.*) \| ([\d.]+) \|$", PAGE, re.M)
    for string in re.findall(r'`"(?:\d+\*)?(.*?)"`', strings)
}
COUNT = 500


def as_a_model_reads_it(string, values):
    """Under torch's Adam a model must normalise, or project, by itself."""
    if string == "so3":
        return tlm.so3.project(values)
    if string == "se3":
        return torch.cat([tlm.so3.project(values[..., :3]), values[..., 3:]], -1)
    if string == "stiefel":
        return tlm.so3.project(torch.nn.functional.pad(values, (0, 0, 0, 1)))
    fields = fields_of(string, values).items()
    parts = [x / x.norm(dim=-1, keepdim=True) if "quat" in name else x for name, x in fields]
    return matrices_of(string, torch.cat(parts, -1))


def start_of(string):
    vectors = torch.randn(COUNT, 3, dtype=F64) / 2
    if string in ("so3", "stiefel"):
        return tlm.so3.exp(vectors)[:, : 3 if string == "so3" else 2].contiguous()
    if string == "se3":
        return matrices_of("xyz+rotvec", rows_of("xyz+rotvec", vectors))
    return rows_of(string, vectors)


def test_the_table_has_a_factor_for_each_kind_of_storage():
    assert {"rotvec", "xyz+rotvec", "quat_wxyz", "so3", "se3", "stiefel"} < FACTORS.keys()


@pytest.mark.parametrize("string", FACTORS)
def test_the_factor_on_lr_keeps_the_length_of_adams_steps(string):
    start = start_of(string)
    before = as_a_model_reads_it(string, start)
    weights = torch.randn(20, *before.shape, dtype=F64)

    def distance(make, lr, **options):
        p, draws = torch.nn.Parameter(start.clone()), iter(weights)
        opt = make([p], lr, fused=False, **options)
        descend(opt, lambda: (as_a_model_reads_it(string, p) * next(draws)).sum(), len(weights))
        return (as_a_model_reads_it(string, p) - before).norm(dim=(1, 2)).mean().item()

    ours = distance(tlm.LieAdam, 1e-4 * FACTORS[string], manifold=string)
    assert ours == pytest.approx(distance(torch.optim.Adam, 1e-4), rel=0.15)
