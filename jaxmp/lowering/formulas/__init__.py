"""From formulas to the classes that they may be in disguise, or else to the factorable form."""
