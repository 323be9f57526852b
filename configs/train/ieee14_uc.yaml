# Training through unit commitment and redispatch. Each day of each epoch takes a mixed-integer solve.
# docs/regimes.md lists the regime's keys.
grid: ieee14
operation:
  line_limits: false
  horizon: 24
regime:
  unit_commitment:
    gradient: fixed
obf:
  epochs: 4
  learning_rate: 0.001
  weight_decay: 1
  accuracy_weight: 0
