"""Ways to find good points. Nothing here raises a bound."""
