"""Compiles the function of a `Residuals` with its Jacobian.

`record` notes the ops of one real call, `tiling` turns those that are in the table of `ops` into
the arithmetic of a few residuals, and `term` runs its kernel. All else is left to autograd.
"""
