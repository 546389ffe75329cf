"""Several systems as one: by their log-likelihoods, or by their lattices."""
