"""Exemplar recognition: phone posteriors, word dictionaries, and recognition with them."""
