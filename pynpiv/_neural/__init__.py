"""Feed-forward networks. Their weights are NumPy arrays; only `_neural.torch_*` import torch."""
