"""Reads a live torch module by running it.

`calls` finds out how the module is called, and runs it in a `sandbox`. `operations` and `neurons`
write what happens to a `tape`. `assemble` turns one step of the tape into a Graph, and `check`
holds the result against what the module really did.
"""
