"""Solves the damped normal equations of every problem: by factors, or by conjugate gradients."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import products, schur
from .block_matrix import BlockMatrix
from .block_sums import BlockSums, Items
from .layout import Incidence, Layout, Problems, Span

# Solves the normal equations by building JᵀJ and factoring it.


class JacobianProduct(NamedTuple):
    """AᵀB for the Jacobians of two incidences of one term, by their places among all incidences."""

    first: int
    second: int
    sums: BlockSums
    eliminated: int  # how many of the two belong to the variable that is eliminated

    def blocks(self, jacobians: Sequence[Tensor]) -> Tensor:
        return self.sums(jacobians[self.first].flatten(0, 1), jacobians[self.second].flatten(0, 1))


class Direct:
    def __init__(self, layout: Layout, problems: Problems) -> None:
        self._problems = problems
        variable = schur.candidate(layout, problems)
        products = jacobian_products(layout, problems, variable)
        links = [product.sums for product in products if product.eliminated == 1]
        problem_of = np.where(problems.is_free, problems.of_node, -1)
        self._elimination, complements = None, []
        if variable is None or not links or schur.has_too_many(links):
            products = [product._replace(eliminated=0) for product in products]
        else:
            self._elimination = schur.Elimination(layout, variable, links)
            complements = [each.sums for each in self._elimination.complements]
            problem_of[layout.spans[variable].nodes] = -1
        self._kept, self._links, self._own = (
            [product for product in products if product.eliminated == count] for count in range(3)
        )
        kept = [product.sums for product in self._kept]
        self._matrix = BlockMatrix(layout.widths(), problem_of, kept + complements, layout.device)
        self._places = [*map(self._matrix.places, kept)]
        self._complement_places = [*map(self._matrix.places, complements)]
        self._own_nodes = [
            torch.from_numpy(p.sums.first_nodes).to(layout.device) for p in self._own
        ]
        self._values = self._own_blocks = torch.empty(0)
        self._link_blocks: list[Tensor] = []
        self._inverse: Tensor | None = None  # of the last factors, once it has been needed

    def twin(self) -> Direct:
        """It shares the structure, and will have numbers of its own."""
        twin = copy.copy(self)
        twin._matrix, twin._elimination = self._matrix.twin(), copy.copy(self._elimination)
        return twin

    def release(self) -> None:
        """Frees its largest numbers, until the next `assemble`."""
        self._link_blocks = []
        if self._elimination:
            self._elimination.scaled_links = []

    def assemble(self, jacobians: Sequence[Tensor]) -> None:
        """From a Jacobian ``(rows, columns, m, width)`` for each incidence."""
        self.release()
        self._values = self._matrix.zeros()
        for product, places in zip(self._kept, self._places, strict=True):
            self._values.index_add_(0, places, product.blocks(jacobians).flatten())
        if self._elimination:
            span = self._elimination.span
            self._link_blocks = [product.blocks(jacobians) for product in self._links]
            self._own_blocks = self._values.new_zeros(span.length, span.width, span.width)
            for product, nodes in zip(self._own, self._own_nodes, strict=True):
                self._own_blocks.index_add_(0, nodes - span.first_node, product.blocks(jacobians))

    def factor(self, damping: Tensor) -> Tensor:
        """With `damping` added to the diagonal. Tells for each problem whether that failed."""
        self._inverse = None
        values, failures = self._values, damping.new_zeros(self._problems.count)
        if elimination := self._elimination:
            failed = elimination.factor(self._own_blocks, self._link_blocks, damping)
            problem_of = elimination.span.of(self._problems.of_unknown)[:, 0]
            failures.index_add_(0, problem_of, failed.double())
            values = values.clone()
            for each, places in zip(elimination.complements, self._complement_places, strict=True):
                values.index_add_(0, places, elimination.blocks(each).flatten(), alpha=-1)
        failed = self._matrix.factor(values, damping)
        return failures.index_add_(0, self._matrix.problems, failed.double()) > 0

    def solve(self, vector: Tensor) -> Tensor:
        if not self._elimination:
            return self._matrix.solve(vector)
        solution = self._matrix.solve(self._elimination.reduced(vector))
        self._elimination.complete(solution, vector)
        return solution

    def inverse_blocks(self, span: Span) -> Tensor:
        """Each node's block of the last factored matrix's inverse. It means nothing if not free."""
        if self._inverse is None:
            self._inverse = self._matrix.inverse()
        if (elimination := self._elimination) and span == elimination.span:
            pairs = zip(elimination.complements, self._complement_places, strict=True)
            inverses = [self._inverse[places].view(-1, *x.sums.shape) for x, places in pairs]
            return elimination.inverse_blocks(inverses)
        own = np.flatnonzero(self._problems.is_free[span.nodes])
        nodes, shape = own + span.first_node, (span.width, span.width)
        blocks = self._values.new_zeros(span.length, *shape)
        blocks[own] = self._inverse.take(self._matrix.places_of(nodes, nodes, shape))
        return blocks


def jacobian_products(
    layout: Layout, problems: Problems, eliminated: int | None
) -> list[JacobianProduct]:
    """An incidence of the `eliminated` variable comes first in its products."""
    products, numbers, incidences = [], itertools.count(), layout.all_incidences()
    for of_term in layout.incidences:
        items = {next(numbers): _free_items(incidence, problems) for incidence in of_term}
        order = sorted(items, key=lambda i: incidences[i].variable != eliminated)
        for pair in itertools.combinations_with_replacement(order, 2):
            first, second = pair
            sums = BlockSums(items[first], items[second], layout.device)
            count = sum(incidences[i].variable == eliminated for i in pair)
            products.append(JacobianProduct(first, second, sums, count))
    return products


def _free_items(incidence: Incidence, problems: Problems) -> Items:
    nodes = incidence.nodes().ravel()
    places = np.flatnonzero(problems.is_free[nodes])
    return Items(places, places // incidence.indices.shape[1], nodes[places], incidence.span.width)


_TOLERANCE, _MOST_ITERATIONS = 1e-6, 500


class Iterative:
    """Conjugate gradients, preconditioned by the diagonal. Its methods are those of `Direct`."""

    def __init__(self, layout: Layout, problems: Problems) -> None:
        self._layout, self._problems = layout, problems
        self._jacobians: Sequence[Tensor] = []
        self._diagonal = self._damping = torch.empty(0)

    def twin(self) -> Iterative:
        return Iterative(self._layout, self._problems)

    def release(self) -> None:
        self._jacobians = []

    def assemble(self, jacobians: Sequence[Tensor]) -> None:
        self._jacobians, self._diagonal = jacobians, products.diagonal(self._layout, jacobians)

    def factor(self, damping: Tensor) -> Tensor:
        self._damping = damping
        return ~self._problems.total(self._diagonal + damping).isfinite()

    def solve(self, vector: Tensor) -> Tensor:
        inverse = self._layout.free / (self._diagonal + self._damping)
        return conjugate_gradients(
            self._times, inverse.mul, vector, self._problems, _TOLERANCE, _MOST_ITERATIONS
        ).solution

    def _times(self, vector: Tensor) -> Tensor:
        found = products.normal_times(self._layout, self._jacobians, vector)
        return found.addcmul_(self._damping, vector)


Operator = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    solution: Tensor
    #: For each problem. The others ran out of iterations, or met a curvature that is not positive.
    is_solved: Tensor


def conjugate_gradients(
    matrix: Operator,
    preconditioner: Operator,
    vector: Tensor,
    problems: Problems,
    tolerance: float,
    most_iterations: int,
) -> Iterate:
    """A problem ends when its residual has shrunk by `tolerance`, in the preconditioner's norm."""
    solution, residual = torch.zeros_like(vector), vector
    direction = preconditioner(residual)
    size = problems.total(residual * direction)
    enough = tolerance**2 * size
    goes_on = size > 0
    for _ in range(most_iterations):
        if not goes_on.any():
            break
        image = matrix(direction)
        curvature = problems.total(direction * image)
        goes_on &= curvature > 0
        moves, length = problems.spread(goes_on), problems.spread(size / curvature)
        solution = torch.where(moves, solution + length * direction, solution)
        residual = torch.where(moves, residual - length * image, residual)
        guess, last_size = preconditioner(residual), size
        size = problems.total(residual * guess)
        goes_on &= size > enough
        direction = guess + problems.spread(size / last_size) * direction
        direction = torch.where(problems.spread(goes_on), direction, 0)
    return Iterate(solution, size <= enough)


class NormalEquations(NamedTuple):
    """(JᵀJ + damping) x = b."""

    layout: Layout
    problems: Problems
    solver: Direct | Iterative
