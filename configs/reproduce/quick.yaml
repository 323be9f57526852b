# Every part at a small size: days stand in for weeks, and the large solves stop early, with their gap.
# docs/reproduce.md lists the keys.
sco:
  days: 4
  assessors:
    NN111: {steps: 500}
    NN161: {steps: 500}
    NN221: {steps: 500}
    ICNN: {steps: 500}
obf_seeds: 1
robust:
  week_hours: 24
  abf: {epochs: 15}
  solver: {time_limit: 10}
sco_networks: [tiny, small]
sco_training_steps: 300
sco_scale:
  days: [2020-04-27]
  sampling: {seed_days: 2, seed_gap: 0.1}
  solver: {gap: 0.005, time_limit: 20}
obf_scale:
  week_hours: 24
  abf: {epochs: 15}
  solver: {time_limit: 10}
