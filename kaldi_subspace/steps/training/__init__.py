"""Training the Gaussian families: the one loop, and a stage for each."""
