# The quickstart's experiment, with a scorecard from two more tables. A launch would raise orders by 40%, and leave
# page loads as they are. Try:
#   netab scorecard examples/shop/config.yaml --date 2026-03-02
experiment: shop
start_date: 2026-03-01
end_date: 2026-03-02
control: control
arms: {control: 1/2, treatment: 1/2}
tables:
  edges: ../quickstart/edges.csv
  clusters: ../quickstart/clusters.csv
  assignments: ../quickstart/assignments.csv
  outcomes: ../quickstart/outcomes.csv
  facts:
    orders: {path: orders.csv, columns: {unit_id: buyer}}
    page_loads: page_loads.csv
metrics:
  revenue: {table: orders, column: amount, cap: {percentile: 99}}
  orders: {table: orders, type: count}
  shops: {table: orders, column: shop, type: distinct, decides: false}
  order_value: {table: orders, numerator: amount, denominator: {type: count}, decides: false}
  active_days: {column: messages, type: active_days, decides: false}
  back_on_day_2: {column: messages, type: conversion, days: {from: 2, to: 2}, decides: false}
  slow_loads: {table: page_loads, column: load_ms, quantile: 0.95, direction: lower, guardrail: {margin: 0.2}}
network:
  enabled: true
  estimators: [dim, amii_reg]
output: warehouse
