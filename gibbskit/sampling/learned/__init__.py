"""Sampling under a learned proposal, as `auto`, `smc` and the surrogate all do."""
