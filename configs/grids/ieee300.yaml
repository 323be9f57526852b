# The IEEE 300-bus case as an operating testbed, with the 60 plants of the LAPSO paper's scalability study.
version: 1
base: case300
seed: 0
costs: linear
buses:
  demand: {total: 23500}
  c_shed: 1000
generators:
  c1: {spread: 0.1}  # the case's units share costs, and ties would leave the dispatch open
  pmin: {of: pmax, times: 0.1}
  no_load: {of: pmax, times: 3, spread: 0.3}
  startup: {of: no_load, times: 8, spread: 0.3}
  shutdown: {of: startup, times: 0.1}
  ramp_up: {of: pmax, times: 0.5}
  ramp_down: {of: pmax, times: 0.5}
  startup_ramp: {of: pmax, times: 0.5}
  shutdown_ramp: {of: pmax, times: 0.5}
  up_max: {of: pmax, times: 0.1}
  down_max: {of: pmax, times: 0.25}
  c_up: {of: c1, reduce: median, times: 2, spread: 0.25}
  c_down: {of: c1, reduce: median, times: 0.3, spread: 0.25}
  c_store: {of: c1, reduce: median, times: 3, spread: 0.25}
  min_up: 3
  min_down: 2
solar: {count: 50}
wind: {count: 10}
renewables:
  capacity: {spread: 0.4}
  c_curtail: {of: generators.c1, reduce: median, spread: 0.25}
renewable_share: 0.3
ratings: {congested: 0.04, hours: 0.3, margin: 1.3}
