"""The compiled CPU step.

`lanes` is arithmetic on SIMD vectors; `turns`, `layouts` and `rules` write the step in it;
`compiler` has Numba compile and cache the result. Those five load with the first kernel, so that
importing the package does not import Numba. `launch` is the way in, and `threads` runs its jobs.
"""
