"""The demo: every family, from audio to a table of error rates."""
