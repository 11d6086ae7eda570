"""Solves problems on the CPU one at a time, each in a compiled loop of its own length.

The loop is the same for every residual, whose kernel it calls by its address. The `driver` runs the
source of `iterations` in lanes, on a small `problem` or on a `large` one. The `schedule` fills its
`tables`, and `launch` runs it.
"""
