"""The gate: the checks on the user's own data that every definite status must pass."""
