"""The Program, and the lowering, passes and quantisation that produce it."""
