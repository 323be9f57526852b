# Solar and wind, with every generator on and no line limits. Add load_errors=[0.05] for a robust head.
grid: ieee39
operation:
  line_limits: false
