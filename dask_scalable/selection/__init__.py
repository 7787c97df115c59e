"""Choosing K: tiles nominate clusters to split, a score decides, and valleys tell groups apart."""
