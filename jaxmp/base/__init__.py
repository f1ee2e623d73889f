"""Array helpers, tolerances, statuses and the budget: what every layer uses."""
