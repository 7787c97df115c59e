"""Writing a table's rows as a folder of Parquet files, for any command that does so.

Start with `write_folder.py`. `parquet_writing.py` encodes one file.
"""
