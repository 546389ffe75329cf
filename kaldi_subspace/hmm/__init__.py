"""Transition models, search, lattice algorithms and error rates. Sees log-likelihoods, never a model."""
