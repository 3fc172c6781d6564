description: BiTS-SleepNet's branches, fusion, second stage, loss and rates.
model: bits-sleepnet
published: true
# Widths are left to the size, so that the space also suits --set size=small.
search:
  tfeb: [true, false]
  sfeb: {choices: [true, false], when: tfeb}
  tsffm: {choices: [true, false], when: sfeb}
  fclm: [true, false]
  trlm: [true, false]
  view.scale: [none, recording, spectrum]
  filters: [1, 2, 4]
  phases.epochs.loss:
    choices:
      focal:
        search:
          phases.epochs.gamma: {low: 0.5, high: 3.0}
      cross-entropy:
        search:
          phases.epochs.class_weights: [log, sqrt, none]
  phases.epochs.smoothing: {low: 0.0, high: 0.2}
  phases.epochs.lr: {low: 2.0e-4, high: 6.0e-3, log: true}
  phases.nights.lr: {low: 5.0e-4, high: 2.0e-2, log: true}
  phases.nights.weight_decay: {low: 1.0e-4, high: 3.0e-2, log: true}
portfolio:  # chosen by benchmarks/portfolio.py
  - {view.scale: spectrum}
  - {phases.epochs.loss: cross-entropy, phases.epochs.class_weights: sqrt, view.scale: spectrum}
