# The 14-bus testbed of Xu, Chu and Teng, "Learning-Augmented Power System Operations" (arXiv:2505.05203).
# The figures are those of the authors' experiment configuration, github.com/xuwkk/lapso_exp.
version: 1
base: case14
buses:
  demand: {total: 510}
  shunt: 0
  c_shed: 100
branches:
  tap: 1
  rating: [114.5, 71.8, 111.4, 68.5, 56.0, 75.8, 117.3, 34.0, 22.2, 48.4,
           30.4, 17.2, 38.2, 19.0, 36.7, 19.1, 56.0, 33.6, 12.8, 31.8]
generators:
  pmax: [160, 140, 100, 120, 150]
  pmin: [16, 14, 10, 12, 15]
  c1: [3, 1, 6, 4, 5]
  c2: 0
  no_load: [20, 30, 40, 18, 48]
  startup: [60, 40, 50, 30, 25]
  shutdown: [10, 15, 5, 17, 8]
  ramp_up: {of: pmax, times: 0.25}
  ramp_down: {of: pmax, times: 0.5}
  startup_ramp: {of: pmax, times: 0.5}
  shutdown_ramp: {of: pmax, times: 0.5}
  up_max: [16, 14, 10, 12, 15]
  down_max: {of: pmax, times: 0.25}
  c_up: [26, 20, 24, 16, 20]
  c_down: [10, 2, 9, 6, 8]
  c_store: [20, 15, 40, 30, 35]
  xd: [0.16, 0.13, 0.12, 0.20, 0.10]
  min_up: 3
  min_down: 2
solar:
  buses: [5, 11, 13, 14]
  capacity: [51, 30.6, 25.5, 76.5]
  c_curtail: [110, 120, 130, 80]
  profile: ["113_PV_1", "215_PV_1", "313_PV_1", "319_PV_1"]
