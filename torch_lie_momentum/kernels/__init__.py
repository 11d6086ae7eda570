"""The compiled CPU step.

`launch` is the way in: it writes a `job`, which `threads` runs. The rest loads with the first
kernel, so that the package does not import Numba sooner. `lanes` is arithmetic on SIMD vectors;
`turns`, `layouts` and `rules` write the step in it; `loop` walks the job; `compiler` has Numba
compile and cache it all.
"""
