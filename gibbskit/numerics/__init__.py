"""What every method measures in the same way: differences, scales, noise, and restarts."""
