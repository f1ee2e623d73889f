"""Running the first stage: which problems it takes, their padding, and its compiled program."""
