# The paper's OBF/SCO study: a logistic regression on the gSCR constrains both stages.
# docs/regimes.md lists the regime's keys.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
  renewable_scale: 1.4
regime:
  stability:
    limit: 2.5
    criterion: logistic
    label_margin: 0.2
    xd: [0.16, 0.19, 0.12, 0.10, 0.25]
obf:
  epochs: 30
  weight_decay: 1
  accuracy_weight: 0
