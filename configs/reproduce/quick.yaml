# Every part at a size meant for ten minutes on two cores. docs/reproduce.md lists the keys.
sco:
  days: 6
  assessors: {ICNN: null}  # not in the paper, and the slowest to solve
  solver: {time_limit: 5}
obf_seeds: 1
robust:
  load_errors: [0.05]
  solver: {time_limit: 20}
sco_networks: [tiny, small]  # larger ones mostly stop at the limit
sco_training_steps: 400
sco_scale:
  days: [2020-04-24]  # no setting may be chosen on this day
  # Random points around two solved days stand in for the paper's solved year.
  sampling: {seed_days: 2, seed_gap: 0.1, extra_seeds: 4000, label_margin: 0.4}
  solver: {gap: 0.05, time_limit: 15}
obf_scale:
  week_hours: 84
  solver: {time_limit: 15}
