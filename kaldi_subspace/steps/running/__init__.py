"""How a stage runs: jobs, the files between them, locks and checkpoints."""
