"""Solves the damped normal equations of many problems. It knows no group, and no residual.

The `layout` says which unknowns each row of a Jacobian takes. One of the `solvers` adds up JᵀJ by
`block_sums`, into a `block_matrix`, and `schur` may eliminate one variable first. The `pattern`
makes each problem a dense or a `sparse` matrix. `symbolic`, `cholesky`, `block_products` and
`small_matrices` emit the CPU's loops.
"""
