# Training through unit commitment on every training day of the year. OBF and the baselines are fitted on the
# relaxed day, and all are scored by real commitments on the test days. docs/regimes.md lists the regime's keys.
grid: ieee14
operation:
  line_limits: false
  horizon: 24
regime:
  unit_commitment:
    training: relaxed
