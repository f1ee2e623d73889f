"""A bound that is stronger than chords where most variables lie on their bounds."""
