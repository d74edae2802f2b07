"""Read the columns that the command asks for from a file, as arrays.

Start at `reader.read_column`, which takes a path and returns a `request.Column`.

- A text file is decoded by `text`, split into cells by `splitting`, and given its layout by
  `table` and `header`. Then `delimited` collects its columns, with `bulk` as a fast path.
- A workbook is made into rows by `sheets`, and then goes through `table` and `delimited` too.
- NumPy and Parquet files are read by `formats`.

All three end in `columns`. A cell that has a type in its file keeps it, and only text is parsed, by
`cells` and `dates`. The manual explains it in docs/command.md, under "Reading files".
"""
