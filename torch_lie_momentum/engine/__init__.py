"""Runs the step of a first-order optimizer, and knows no algorithm.

A `plan` admits the parameters of a param group, and has `batching` sort them. `run` sends each
`batch` down `kernel_path` or `tensor_path`, as `backends` has chosen, and through `staging` where
a kernel cannot take its tensors as they lie.
"""
