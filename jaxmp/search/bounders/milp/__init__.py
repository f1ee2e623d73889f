"""Bounding by MILPs, where integers keep a node open."""
