"""The one score that ranks all candidates. Start at `score.py`."""
