"""Feature transforms, and the one place that derives an experiment's pipeline."""
