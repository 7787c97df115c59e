"""Models, cubes and checkpoints as files, and the lock on a running job's checkpoint.

docs/formats.md describes the files. Each kind has a module with `to_bytes` and `from_bytes`:
`model_file.py`, `checkpoint_file.py` and `cube_file.py`. Nothing is pickled, and a reader checks
every shape and index, since the kernels check none. `files.py` moves the bytes to and from any
location. Start with `model_file.py`, and then `archive.py` and `summaries.py`, which it rests on.

`output_folder.py` publishes a folder of results, whose files `folder_files.py` handles.
"""
