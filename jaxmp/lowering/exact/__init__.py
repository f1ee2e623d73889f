"""A lowering without any rounding, whose columns a certificate lists and the checker can compare."""
