"""Heavy-ball and Nesterov momentum on Lie groups, as a drop-in PyTorch optimizer."""
