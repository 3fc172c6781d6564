description: CCRRSleepNet's epoch-level branches, its three training measures, and the rates of both phases.
model: ccrrsleepnet
published: true
# Widths are left to the size, so that the space also suits --set size=small.
search:
  epoch_cnn: [true, false]
  epoch_rnn: [true, false]
  dropout: {low: 0.0, high: 0.6}
  view.scale: [none, recording, spectrum]
  layers: [1, 2]
  context: {low: 5, high: 35, step: 5}
  sequence_dropout: {low: 0.0, high: 0.6}
  loss: [focal, cross-entropy]
  gamma: {low: 0.5, high: 3.0, when: {loss: [focal]}}
  phases.epochs.sampling: [natural, balanced]
  phases.sequences.sampling: [transitions, natural]
  phases.epochs.shift: [0, 0.5]
  phases.epochs.reverse: [0, 0.5]
  phases.epochs.lr: {low: 3.0e-4, high: 1.0e-2, log: true}
  phases.sequences.lr: {low: 3.0e-4, high: 1.0e-2, log: true}
portfolio:  # chosen by benchmarks/portfolio.py
  - {loss: cross-entropy, phases.sequences.sampling: natural, view.scale: spectrum}
  - {loss: cross-entropy}
