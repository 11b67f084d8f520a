"""Measures a compiled network on a board. Needs Python 3.6 and NumPy 1.13, and never neurodec."""
