"""Solves the damped normal equations of every problem.

`direct` adds the Jacobians' products up by `block_sums`, into a `block_matrix`, and `schur` may
eliminate one variable first. The `pattern` makes each problem a `dense` or a `sparse` matrix. Where
`fill` finds that factoring would cost too much, `iterative` stands in.
"""
