# The resolved config of a `lapso-torch exact` run.
version: 1
grid: ieee14
profiles: null
reading: {}
targets: null
operation:
  commitment:
  - 1
  - 1
  - 0
  - 0
  - 1
  line_limits: false
  horizon: 1
  renewable_scale: 1.0
  costs: null
  backend: auto
features:
  columns: null
  offsets:
  - -1
  - 0
  - 1
  calendar: null
  total_load: null
split:
  block: null
  pattern:
  - train
  - train
  - train
  - validation
  - test
  validation_from: null
  test_from: null
network:
  hidden:
  - 3
abf:
  epochs: 1
  learning_rate: 0.003
  weight_decay: 1.0
  batch_hours: 512
seed: 0
pretrained: null
weeks:
- 1010
week_hours: 4
heads:
  weights: full
  pull: 0.0
  pull_norm: 1
  clamping: start
load_errors: []
joint: null
unit_commitment: null
solver:
  name: highs
  gap: 0.001
  time_limit: 120.0
  options: {}
jobs: 1
