"""What a user calls: one algorithm to a file, with the options and the checkpoint format."""
