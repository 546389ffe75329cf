"""Directory-level stages: jobs, checkpoints and the training loop."""
