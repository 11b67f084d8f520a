"""Thin commands over the library. Modules here import it inside their functions, to start fast."""
