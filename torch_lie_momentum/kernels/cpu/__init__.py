"""The CPU kernels.

`launch` is the way in: it writes a `job`, which `threads` runs. `simd` is the lanes. `loop` and
`formula_loop` walk the job in `blocks`, and `compiler` has Numba compile and cache it all.

For least squares, `residuals`, `elements`, `small_matrices` and `block_products` build their loops
with `code`. `sparse` has Numba compile the factorization.
"""
