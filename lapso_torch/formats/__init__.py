"""What every reader and writer shares: encodings, numbers, workbooks, YAML, size limits and versions.

An error here does not name the file. The caller puts the name before it: "grid.xlsx: it is ...".
"""
