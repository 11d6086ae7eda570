"""Solves small problems on the CPU one at a time, each in a compiled loop of its own length.

The loop is the same for every residual, whose kernel it calls by its address. It runs the source of
`iterations` in lanes, one for each unknown of the problem.
"""
