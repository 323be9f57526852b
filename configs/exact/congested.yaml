# A robust head for one summer afternoon, with line limits and twice the solar capacity. Congestion makes the
# worst load high at some buses and low at others, so column-and-constraint generation needs several rounds.
# The head overfits so few hours: this shows the method, and gives no useful forecaster.
grid: ieee14
operation:
  commitment: [1, 1, 0, 0, 1]
  line_limits: true
  renewable_scale: 2
week_hours: 6
weeks: [810]
heads: {clamping: start}
load_errors: [0.05]
solver: {gap: 0.0001}
