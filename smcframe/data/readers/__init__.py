"""Reads data files as people save them.

The stages, in order: `_source` (bytes, then text), `_delimited` or `_workbook` (a grid of cells), `_layout`
(header and body), `_numbers` and `_dates` (values), `_time_column` (which column is time) and `_timeline`
(order, repeats and skipped periods).
"""

from smcframe.data.readers.reader import read

__all__ = ["read"]
