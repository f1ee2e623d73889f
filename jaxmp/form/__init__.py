"""The one form of rows and atoms, and the bound that proves everything about it."""
