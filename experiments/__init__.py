"""Benchmarks, judges and instances. They are no part of the installed package."""

from pathlib import Path

# So that `python -m experiments.campaign` and the like find their scripts without the folder's name.
__path__ += [str(Path(__file__).parent / folder) for folder in ("benchmarks", "judges", "papers")]
