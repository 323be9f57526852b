# The resolved config of a `lapso-torch diagnose` run.
version: 1
forecasters:
- runs/first
config: null
overrides: []
hours: unseen
against:
- operation.line_limits=false; operation.commitment=[1,1,0,0,1]
input_error: 0.1
load_error: 0.05
max_shedding: null
max_seconds: null
