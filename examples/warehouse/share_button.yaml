defaults: defaults.yaml
experiment: share_button
start_date: 2026-03-01
end_date: 2026-03-14
arms: {control: 0.5, treatment: 0.5}
tables:
  assignments: {table: lake.experiments.assignments, where: "experiment = 'share_button'"}
metrics:
  messages: {column: messages, cap: {percentile: 99.9}}
  shared: {column: shares, type: conversion}
  click_rate: {numerator: clicks, denominator: views}
  long_minutes: {expression: seconds / 60, where: seconds > 600}
segments: [platform]
network:
  enabled: true
