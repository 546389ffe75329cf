"""Word recognition from a few exemplars of each word, on phone posteriors."""
