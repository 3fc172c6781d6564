description: 3DSleepNet's streams, attention, context, input scaling and training.
model: 3dsleepnet
published: true
# The streams' widths are left to the size, so that the space also suits --set size=small.
search:
  temporal: [true, false]
  time_frequency: {choices: [true, false], when: temporal}
  frequency: [true, false]
  attention: [pdp, none, spatial-temporal, self]
  lstm: [true, false]
  context: {choices: [1, 3, 5], when: lstm}
  hidden: {choices: [25, 50, 100], when: lstm}
  view.scale: [none, recording, spectrum]
  features: [50, 100, 200]
  view.kind:
    choices:
      bands: {set: {view.standardize: false}}
      log-bands: {set: {view.standardize: true}}
  lr: {low: 1.0e-4, high: 1.0e-2, log: true}
  class_weights: [none, sqrt]
portfolio:  # chosen by benchmarks/portfolio.py
  - {view.kind: log-bands, class_weights: sqrt, lstm: true, context: 5, view.scale: spectrum}
  - {view.kind: log-bands, class_weights: sqrt, lstm: true, context: 5}
