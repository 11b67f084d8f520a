"""Recordings, spike trains, file readers, encoders and the simulator."""
