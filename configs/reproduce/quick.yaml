# Every part at a size that two cores finish within 15 minutes. docs/reproduce.md lists the keys.
sco:
  days: 8
  assessors: {ICNN: null}  # not in the paper, and the slowest to solve
  solver: {time_limit: 45}
obf_seeds: 1
robust:
  solver: {time_limit: 25}
sco_networks: [tiny, small]  # larger ones mostly stop at the limit
sco_training_steps: 400
sco_scale:
  days: [2020-04-12]
  # Random points around two solved days stand in for the paper's solved year.
  sampling: {seed_days: 2, seed_gap: 0.1, extra_seeds: 4000, label_margin: 0.4}
  # A gap that most solves reach, so that the schedules depend little on the machine's speed.
  solver: {gap: 0.1, time_limit: 50}
obf_scale:
  solver: {time_limit: 25}
