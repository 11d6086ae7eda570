"""The step, and the Lie maths, in one pass over memory.

`step` states a step for one element, from `rules`, `layouts` and `solvers`, and `formulas` states
the Lie maths. Both are in the arithmetic of `lanes`. Running that code prints a kernel: `cpu` has
lanes that emit LLVM, and `gpu` lanes that emit Triton. Each loads its compiler when first used.
"""
