"""The relaxations of the three published methods."""
