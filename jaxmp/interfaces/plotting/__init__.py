"""Pictures of a search. Only `drawing` imports matplotlib, and it is loaded on first use."""
