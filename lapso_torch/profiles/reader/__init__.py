"""Users' time series, from a file as it was saved to an hourly table. `read.py` lists the steps."""
