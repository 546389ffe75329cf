"""The subspace mixture model: an SGMM whose subspace comes from other languages (Miao, Metze and Waibel, 2013)."""
