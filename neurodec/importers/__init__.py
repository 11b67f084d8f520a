"""NIR files and live snnTorch or Norse modules, read into a Network."""
