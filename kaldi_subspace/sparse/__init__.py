"""Sparse coding and low-rank factorisation, on arrays.

Everything is stored by rows: signals are [T, D], atoms [M, D] and codes [T, M], so `codes @ atoms` reconstructs the
signals. Equation numbers are those of Dighe's thesis (2019), which writes the transposes.
"""
