version: 1
horizon: 12
modules:
- name: cart
  defects: {mean: 6.0, sd: 3.0}
  detection: 0.2
  trigger: 0.001
- name: search
  defects: 4
  detection: 0.3
  doubts: [the model fits badly, 10%]
profile:
  kind: point
  p: [0.4, 0.6]
utility: {kind: linear}
