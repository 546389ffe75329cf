"""Mixtures of factor analysers (Zhang, Li and Zhang, 2013)."""
