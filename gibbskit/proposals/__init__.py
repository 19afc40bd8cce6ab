"""Where to look next: random walks for Metropolis, importance weights and annealing."""

from gibbskit.proposals.walks import AM, AP, Ball, Gaussian, GaussianAdaptation, Hamiltonian

__all__ = ["AM", "AP", "Ball", "Gaussian", "GaussianAdaptation", "Hamiltonian"]
