"""The live monitor: a page on loopback that shows and steers a running job.

The command line starts it for `--monitor`. Start with `view.py`, which says what the page shows
and what its controls do to the job's `Control`. `server.py` puts that behind HTTP and a token. The
page's own HTML and scripts are in `ui/assets/`.
"""
