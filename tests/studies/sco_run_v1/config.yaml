# The resolved config of a `lapso-torch sco` run.
version: 1
grid: ieee14
profiles: null
reading: {}
operation:
  renewable_scale: 1.4
  costs: null
  line_limits: true
  reserve: 0.0
  min_times: false
gscr_limit: 2.5
days:
- '2020-10-24'
sampling:
  method: enumerate
  label_margin: 0.05
  levels: 5
  seed_days: 12
  seed_gap: 0.05
assessors:
  cLgR:
    kind: constrained_logistic
    hidden: null
    steps: 2000
    weight_decay: 1.0e-06
    file: null
margin: 0.001
solver:
  name: highs
  gap: 0.001
  time_limit: 120.0
  options:
    highs:
      mip_heuristic_run_rins: false
      mip_heuristic_run_rens: false
      mip_heuristic_run_root_reduced_cost: false
select:
  unstable_hours: 0.01
  unstable_days: null
  seconds: null
jobs: 1
seed: 0
