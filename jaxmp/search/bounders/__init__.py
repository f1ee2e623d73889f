"""The ways to bound a node. Each has its kernel and its host code in one place."""
