"""The step in one pass over memory.

`step` states it for one element, from `rules`, `layouts` and `solvers`, in the arithmetic of
`lanes`. Running that code prints a kernel: `cpu` has lanes that emit LLVM, and `gpu` lanes that
emit Triton. Each loads its compiler with its first kernel.
"""
