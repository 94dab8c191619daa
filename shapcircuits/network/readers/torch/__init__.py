"""A live PyTorch module: `recorder` sees its calls, and `operators` has the nodes for each. They import PyTorch."""
