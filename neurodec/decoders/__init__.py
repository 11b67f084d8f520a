"""Spiking decoders, their training, and the classical baselines."""
