"""The sampler for many parameters: moves in the coordinates of a learned shape."""
