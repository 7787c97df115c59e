"""The command line, built on click and on the Python front in `api/`.

Start with `main.py`, and then `fit_commands.py`, whose commands make models and cubes, or
`apply_commands.py`, whose commands use them. `options.py` makes flags of the declared settings.
`job_files.py` and `save_job.py` turn job files into command lines and back. `results.py` prints a
result, as JSON or through `tables.py` and `answers.py`.

Heavy packages are imported inside commands, so that `--help` is quick.
"""
