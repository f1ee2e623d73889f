"""The three papers' tables, run again."""
