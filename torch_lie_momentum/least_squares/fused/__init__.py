"""Compiles the function of a `Residuals` with its Jacobian.

`record` notes the ops of one real call. `tiling` turns those into the `program` of a few residuals,
by the table in `ops`, and `term` runs its kernel. All else is left to autograd.
"""
