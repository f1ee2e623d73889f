"""From a Problem to the image form: checks, scaling, logarithms and squares."""
