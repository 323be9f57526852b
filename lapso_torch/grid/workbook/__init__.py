"""Grids as xlsx workbooks, with a sheet for each table."""
