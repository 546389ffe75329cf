"""Subspace Gaussian mixture models (Povey and others, 2011), in Kaldi's SGMM2 format."""
