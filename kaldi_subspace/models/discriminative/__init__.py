"""Boosted MMI for every Gaussian family: statistics from lattices, and extended Baum-Welch updates."""
