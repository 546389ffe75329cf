"""From a model and features to lattices, with or without speaker adaptation."""
