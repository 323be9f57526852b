# Heads hedged against load error at redispatch, by column-and-constraint generation.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: false
load_errors: [0.03, 0.05, 0.07]
