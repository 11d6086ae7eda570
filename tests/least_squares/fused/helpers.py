from unittest import mock

import torch

import torch_lie_momentum as tlm
from torch_lie_momentum.groups.lookup import group_of
from torch_lie_momentum.least_squares import linearizer
from torch_lie_momentum.least_squares.linearizer import Linearizer
from torch_lie_momentum.least_squares.residuals import term_of
from torch_lie_momentum.least_squares.variables import layout_of, variable_of


def linearizer_of(function, *inputs, fused, left=True, **options):
    """With no self-test, so that a wrong kernel shows."""
    terms = [term_of(tlm.Residuals(function, *inputs, fused=fused, **options))]
    params = dict.fromkeys(each.param for each in terms[0].inputs if each.param.requires_grad)
    variables = [variable_of(param, group_of(param, None), left, terms) for param in params]
    with mock.patch.object(linearizer, "self_test"):
        return Linearizer(layout_of(terms, variables), terms, variables), variables


def linearized(*arguments, **options):
    return linearizer_of(*arguments, **options)[0].at_the_start()[0]


def by_rows(*tensors):
    return [(each.detach().requires_grad_(), torch.arange(len(each))) for each in tensors]


def assert_as_by_autograd(function, *inputs, rtol=1e-12, atol=1e-13, inf_is_nan=False, **options):
    """Autograd also gives NaN where a derivative that is not needed is infinite."""
    found, expected = (
        linearized(function, *inputs, fused=fused, **options) for fused in (True, False)
    )
    if inf_is_nan:
        for each in (found.residuals, *found.jacobians, expected.residuals, *expected.jacobians):
            each.masked_fill_(each.isinf(), torch.nan)
    limits = {"rtol": rtol, "atol": atol, "equal_nan": True, "check_dtype": False}
    torch.testing.assert_close(found[:3], expected[:3], **limits)
    for ours, autograds in zip(found.jacobians, expected.jacobians, strict=True):
        is_known = ~autograds.isnan()
        torch.testing.assert_close(ours.where(is_known, 0), autograds.where(is_known, 0), **limits)
    return found, expected
