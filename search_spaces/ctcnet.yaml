description: CTCNet's four toggles, its context, and its training.
model: ctcnet
published: true
# Widths are left to the size, so that the space also suits --set size=small.
search:
  acfr: [true, false]
  msdcb: [true, false]
  transformer: [true, false]
  layers: {low: 1, high: 3, when: transformer}
  heads: {choices: [2, 4, 8], when: transformer}
  capsules: [true, false]
  routing_rounds: {low: 1, high: 4, when: capsules}
  capsule_length: {choices: [8, 16, 32], when: capsules}
  capsule_scale: {low: 1.0, high: 16.0, log: true, when: capsules}
  neighbours: [0, 1]
  view.scale: [none, recording, spectrum]
  depth: {low: 1, high: 3}
  dropout: {low: 0.0, high: 0.6}
  lr: {low: 5.0e-4, high: 1.0e-2, log: true}
  weight_decay: {low: 1.0e-4, high: 2.0e-2, log: true}
  class_weights: [inverse, sqrt, none]
portfolio:  # chosen by benchmarks/portfolio.py
  - {neighbours: 1, class_weights: sqrt, capsules: false, view.scale: spectrum}
  - {neighbours: 1, class_weights: sqrt}
