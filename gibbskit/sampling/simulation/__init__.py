"""Posteriors for random simulators, from a likelihood that is learned in rounds."""
