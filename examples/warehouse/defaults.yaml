# What every experiment on this graph shares. `netab scorecard FOLDER` passes over this file.
timezone: America/New_York
control: control
tables:
  # Iceberg, frozen at launch by a tag. The catalog `lake` is defined in conf/spark-defaults.conf.
  edges: {table: lake.social.friendships, tag: launch, columns: {src: user_a, dst: user_b}}
  clusters: {table: lake.social.clusters}
  covariates: {table: lake.social.user_traits, columns: {unit_id: user_id}}
  # Delta, by path.
  outcomes: {path: "s3a://lake/metrics/user_daily", format: delta, columns: {unit_id: user_id, date: ds}}
metrics:
  crashes: {column: crashes, direction: lower, guardrail: {margin: 0.05}}
network:
  covariates: [tenure_days, platform]
  pre_days: 14
expectations:
  - {table: outcomes, type: expect_column_values_to_be_between, column: crashes, min_value: 0}
output: {database: lake.experiments}
