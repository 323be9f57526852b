# RTS-GMLC with its own lines, thermal units, plants and profiles. Data: DOE/NREL/ALLIANCE, under the notice in
# data/rts_gmlc/LICENSE.md. scripts/make_grids.py makes the base, and docs/grids.md says what is simplified.
version: 1
base: ../../data/grids/rts_gmlc_base.json
costs: linear
buses:
  c_shed: 1000
generators:
  pmin: {times: 0.25}  # with every unit on, the true minimums exceed the load on most nights
  c_up: {of: c1, reduce: median, times: 2, spread: 0.25}
  c_down: {of: c1, reduce: median, times: 0.3, spread: 0.25}
  c_store: {of: c1, reduce: median, times: 3, spread: 0.25}
renewables:
  c_curtail: {of: generators.c1, reduce: median, spread: 0.25}
