"""The CPU kernel.

`launch` is the way in: it writes a `job`, which `threads` runs. `simd` is the lanes, `loop` walks
the job, and `compiler` has Numba compile and cache it all.
"""
