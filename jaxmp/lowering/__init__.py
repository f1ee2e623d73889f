"""From the user's functions to the form: checks, units, and terms as logarithms and squares."""
