"""CSV and JSON Lines: files that declare no types, which are therefore judged from their text.

Start with `csv.py` or `json_lines.py`. Each reads a sample from the start of every file, decides
on a `Form` for each column, and cuts the files into stretches that workers read alone. Whatever
could be read in two ways is refused, with the setting that settles it.

- From bytes to lines: `compression.py`, `encodings.py` and `lines.py`.
- From lines to CSV's fields: `layout.py` (with `records.py` and `headers.py`), `footers.py`,
  `csv_parsing.py` and `csv_stretches.py`.
- From texts to values: `inference.py` chooses the `forms.py`, and `conversion.py` applies them.
  Both use `missing_texts.py`, `numbers.py`, `times.py` and `codes.py`.
"""
