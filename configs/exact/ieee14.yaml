# The paper's closed-loop fit of the last layer, with three of the five generators on and no line limits.
# docs/exact.md lists every key and its default.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
