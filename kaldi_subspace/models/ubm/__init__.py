"""The universal background model: full-covariance Gaussians that cover all speech."""
