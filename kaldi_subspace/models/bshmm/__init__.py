"""Bayesian sensing hidden Markov models (Saon and Chien, 2011)."""
