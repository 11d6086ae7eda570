"""Solves the damped normal equations of every problem.

`direct` adds the Jacobians' products up by `block_sums`, into a `block_matrix`. Each problem's part
of that is factored as a `dense` or a `sparse` matrix. Where `fill` finds that this would cost too
much, `iterative` stands in.
"""
