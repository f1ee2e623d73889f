"""The three published methods, as strategies for the controller."""
