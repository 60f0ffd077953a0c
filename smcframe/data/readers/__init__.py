"""Reads data files as people save them.

Start at `reader.read`. The stages are, in order: `source` (bytes, then text), `delimited` or `workbook` (a grid of
cells), `layout` (header and body), `numbers` and `dates` (values), `time_column` (which column is time) and `timeline`
(order, repeats and skipped periods).
"""

from smcframe.data.readers.reader import read

__all__ = ["read"]
