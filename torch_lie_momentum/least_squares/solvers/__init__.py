"""Solves the damped normal equations of every problem.

`direct` adds the Jacobians' products up by `block_sums`, into a `block_matrix`, and `schur` may
eliminate one variable first. The `pattern` makes each problem a `dense` or a `sparse` matrix, which
takes one of the `factorizations`. Where `fill` finds that too costly, `iterative` stands in.
"""
