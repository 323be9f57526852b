"""The reader of users' time series. `read.py` runs these steps on each file.

1. `sources.py` and `delimited.py` open it, and `layout.py` finds the table among titles and footers.
2. `columns.py` chooses and names the columns, and `numbers.py` parses their values.
3. `time_columns.py` finds the times, `times.py` parses them, and `zones.py` places them in a time zone.
4. `hourly.py` resamples the rows to hours, and `combining.py` joins the file with the others.
"""
