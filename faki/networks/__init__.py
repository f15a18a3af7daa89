"""Small neural networks and the loops that train them. Tensors in, tensors out."""
