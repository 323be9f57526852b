# The forecaster also sets the upward and downward reserve requirement. Reserve is paid for being held, and is
# then activated near its fuel cost. Every figure is relative, so `grid=` and `profiles=` may name others.
grid: ieee39
operation:
  redispatch_premium: 0.1
  redispatch_limit: 0.3
  reserves:
    prices: share_of_fuel_cost
    price_up: 0.15
    price_down: 0.15
