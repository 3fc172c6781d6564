description: The ST-GCN's graphs, attention, depth, context and training. Needs two channels.
model: stgcn
published: true
search:
  attention: [true, false]
  static:
    choices:
      true:
        search:
          learned: [true, false]
          dynamic: [true, false]
          phi: {low: 0.1, high: 1.0, when: dynamic}
      false: {set: {dynamic: true}}
  view.scale: [none, recording, spectrum]
  width: [24, 42, 66]
  levels: {low: 1, high: 3}
  depth: {low: 1, high: 3}
  context: {low: 3, high: 9, step: 2}
  target: [last, middle]
  dropout: {low: 0.0, high: 0.5}
  lr: {low: 3.0e-4, high: 1.0e-2, log: true}
  class_weights: [none, sqrt]
portfolio:  # chosen by benchmarks/portfolio.py
  - {target: middle, class_weights: sqrt, view.scale: spectrum}
  - {target: middle, class_weights: sqrt, context: 9}
