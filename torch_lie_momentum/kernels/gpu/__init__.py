"""The Triton kernels. `source` and `formula_source` print them, and `launch` runs them."""
