experiment: released
start_date: 2026-03-01
control: control
arms: {control: 0.5, treatment: 0.5}
phases: [{from: 2026-03-02, arms: {control: 0.5, treatment: 0.5}}]
tables:
  edges: {table: released_edges}
  clusters: {table: released_clusters}
  assignments: assignments.csv
  outcomes: outcomes.csv
  triggers: triggers.csv
metrics:
  y: {column: y}
network: {enabled: true, estimators: [dim, mii], pre_days: 1, influence: src_on_dst}
output: warehouse
