"""Compiles the function of a `Residuals` with its Jacobian.

`call` has `record` note the ops of one real call. `tiling` turns those into the arithmetic of a few
residuals, by the table in `ops`, and `term` runs its kernel. All else is left to autograd.
"""
