"""Decoding of samples as they arrive."""
