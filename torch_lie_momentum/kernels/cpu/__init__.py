"""The CPU kernels.

`launch` is the way in: it writes a `job`, which `threads` runs. `simd` is the lanes. `loop` and
`formula_loop` walk the job in `blocks`, and `compiler` has Numba compile and cache it all.
`block_products` is a plain loop of its own, for least squares.
"""
