"""Values and pull-backs of Euclidean gradients in NumPy, for automatic differentiation."""
