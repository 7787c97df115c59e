"""The rows that clusters are chosen on. Start at `evidence.py`."""
