"""The Triton kernel. `source` prints it, and `launch` compiles and runs it."""
