# Active sampling, the paper's tiny network and the exact cuts, on one spring day.
# The limit is above the paper's 2.5, which hardly binds on this testbed.
grid: ieee118
operation:
  renewable_scale: 1.0
  reserve: 0.1
gscr_limit: 3.5
days: [2020-04-27]
sampling:
  seed_days: 6
  seed_gap: 0.1
  extra_seeds: 4000
  label_margin: 0.4
  refits: 1
  refit_days: 3
assessors:
  tiny: {hidden: [10, 10], weight_decay: 1.0e-4}
solver:
  gap: 0.005
  time_limit: 60
