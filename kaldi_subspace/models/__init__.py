"""Acoustic model families, and the scoring and statistics that they share."""
