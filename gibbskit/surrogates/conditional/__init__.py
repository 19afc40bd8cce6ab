"""The distribution of a random simulator's outputs, given its parameters."""
