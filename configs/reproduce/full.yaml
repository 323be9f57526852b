# The paper's sizes and its limit of an hour a solve. Expect days; choose `parts`, and use --resume.
# docs/reproduce.md lists the keys.
sco:
  days: all
obf_seeds: 3
robust:
  weeks: all
  solver: {time_limit: 3600}
sco_scale:
  days: 5
  sampling: {seed_days: 365, seed_gap: 0.1, extra_seeds: 0, label_margin: 0.05}
  solver: {gap: 0.001, time_limit: 3600}
obf_scale:
  weeks: 5
  solver: {time_limit: 3600}
