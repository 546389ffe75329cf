"""Senone subspaces of a network's posteriors, and the soft targets and enhanced posteriors made with them."""
