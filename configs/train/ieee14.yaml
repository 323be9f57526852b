# The default run: the paper's OBF study, with three of the five generators on and no line limits.
# docs/training.md lists every key and its default.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
obf:
  accuracy_weight: 0  # realized cost alone, as in the paper
