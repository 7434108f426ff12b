# A generated experiment with 4,000 users, in which a launch would raise messages by 40%. Try:
#   netab scorecard examples/quickstart/config.yaml --from 2026-03-01 --to 2026-03-02
experiment: quickstart
start_date: 2026-03-01
control: control
arms: {control: 0.5, treatment: 0.5}
tables:
  edges: edges.csv
  clusters: clusters.csv
  assignments: assignments.csv
  outcomes: outcomes.csv
metrics:
  messages: {column: messages}
network:
  enabled: true
output: warehouse
