"""Turns arithmetic that is written in Python into code for the CPU or a GPU. It knows no group.

A function runs on `lanes`, and `reverse` derives its backward pass. On the CPU, `simd` and `code`
emit LLVM, which `cache` keeps and the `host` runs. `printer` prints Triton. `loading` builds each
kernel once, and `memory` decides whether a tensor's address may reach one.
"""
