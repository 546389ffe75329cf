"""Probabilistic linear discriminant analysis as an acoustic model (Lu and Renals, 2014)."""
