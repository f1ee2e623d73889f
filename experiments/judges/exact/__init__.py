"""Judging an answer against a known truth in rational arithmetic, with none of the solver's code."""
