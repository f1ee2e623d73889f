"""Benchmarks, the differential campaign and the tables of the papers. Not part of the wheel."""
