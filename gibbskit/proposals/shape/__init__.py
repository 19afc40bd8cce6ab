"""A map from a standard normal to a large target, fitted to its gradients."""
