"""Seeded random instances: ordinary ones, models, large ones, and hard ones with known optima."""
