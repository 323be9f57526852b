# The paper's wait-and-see study: redispatch meets the dearest load within 5% of the one planned for.
# docs/regimes.md lists the regime's keys.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
regime:
  load_error:
    size: 0.05
    risk: worst_case
obf:
  accuracy_weight: 0
