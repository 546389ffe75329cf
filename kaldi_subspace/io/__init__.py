"""Kaldi's bytes to numpy and back: specifiers, pipes, tables, token streams and data directories."""
