"""Speaker adaptation of the Gaussian families: fMLLR, MLLR of the means, and speaker vectors."""
