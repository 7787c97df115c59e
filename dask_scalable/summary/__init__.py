"""The summary that accounts for every row: cells, compression and merging."""
