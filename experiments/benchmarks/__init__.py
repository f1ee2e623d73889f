"""Measurements of speed and memory. Each keeps its latest figures in `results/`."""
