# The LAPSO paper's table, with an input-convex network added. Networks are named by their parameter count.
grid: ieee14
operation:
  renewable_scale: 1.4
  reserve: 0.1
gscr_limit: 2.5
days: 28
sampling:
  method: enumerate
assessors:
  LgR: {kind: logistic}
  cLgR: {kind: constrained_logistic}
  NN12: {hidden: [1]}
  NN111: {hidden: [10]}
  NN161: {hidden: [10, 5]}
  NN221: {hidden: [10, 10]}
  ICNN: {kind: input_convex, hidden: [10, 10]}
solver:
  # On a problem this small, HiGHS spends most of its time in these searches for better solutions.
  options:
    highs:
      mip_heuristic_run_rins: false
      mip_heuristic_run_rens: false
      mip_heuristic_run_root_reduced_cost: false
