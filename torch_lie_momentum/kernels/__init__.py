"""The step, and the Lie maths, in one pass over memory.

`step` states a step for one element, from `rules`, `layouts` and `solvers`, and `formulas` states
the Lie maths. Both are in lanes. `cpu` and `gpu` put loops around them, and `launch` runs those.
"""
