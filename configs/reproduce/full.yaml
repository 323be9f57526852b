# The paper's days and networks, with limits sized for three hours on two cores. Use --resume to run in pieces.
# docs/reproduce.md lists the keys.
sco:
  days: all
  assessors: {ICNN: null}  # not in the paper, and the slowest to solve
  solver: {time_limit: 5}
obf_seeds: 3
# The limits of the 40 fits here and the 20 of obf_scale add up to 37 minutes, of an hour with their scoring.
robust:
  weeks: all
  solver: {time_limit: 40}
sco_scale:
  days: 5
  # Random points around twelve solved days, and a refit, stand in for the paper's solved year.
  sampling: {seed_days: 12, seed_gap: 0.1, extra_seeds: 4000, label_margin: 0.4, refits: 1, refit_days: 3}
  solver: {gap: 0.005, time_limit: 45}
obf_scale:
  weeks: 5
  solver: {time_limit: 30}
