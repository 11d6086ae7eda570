"""A user's residual in lanes: its `Program`, and the functions of torch that it may call."""
