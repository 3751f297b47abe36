version: 1
horizon: 15
budget: 20
modules:
- name: Café
  defects: {mean: 30.0, sd: 8.0}
  detection: 0.1
  cost: 2
- name: parser
  defects: 20
  detection:
    values: [0.1, 0.3]
    weights: [0.25, 0.75]
profile:
  kind: interval
  lower: [0.3, 0.5]
  upper: [0.5, 0.7]
utility: {kind: exponential, gamma: 0.5}
release: {delay_cost: 0.001}
