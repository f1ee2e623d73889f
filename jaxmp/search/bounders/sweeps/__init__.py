"""Bounding and shrinking whole frontiers in one kernel, with no LP."""
