description: One network with a choice in each slot, for signals and tables.
model: nas
set: {stride: 1, overlap: true, smoothing: 0.05}
search:
  front:
    choices:
      features:
        set: {view.kind: features, view.sfreq: null, view.scale: none, view.standardize: true,
              view.clock: true}
        search:
          view.night_scale: [true, false]
      gabor:
      two-scale:
      pyramid:
      sinc:
      fusion:
      gated:
      halving:
      bands: {set: {view.kind: log-bands, view.sfreq: 100, view.standardize: true}}
      graph: {set: {view.kind: entropy, view.sfreq: 100, view.standardize: true}}
      filterbank: {set: {view.kind: spectrogram, view.sfreq: 100, view.standardize: true}}
  view.scale:
    choices: [recording, spectrum]
    when: &raw {front: [gabor, two-scale, pyramid, sinc, fusion, gated, halving]}
  gain: {choices: [0, 0.5], when: *raw}
  refine:
    choices: [none, recalibration, dilated, attention]
    when: &learnt
      front: [gabor, two-scale, pyramid, sinc, fusion, gated, halving, bands, graph, filterbank]
  within: {choices: [pooling, gru, transformer, attention, lean-transformer], when: *learnt}
  convolutions: [0, 1, 3, 5]
  across: [none, gru, lstm, transformer, lean-transformer, folded]
  head: [linear, capsules, crf, dense]
  context:  # a pass has at most 32 steps, however large the cohort
    choices:
      8: {set: {batch: 32, max_windows: 1024}}
      32: {set: {batch: 16, max_windows: 512}}
      64: {set: {batch: 16, max_windows: 512}}
      256: {set: {batch: 4, max_windows: 128}}
      night: {set: {batch: 2, max_windows: 64}}
  width: [16, 32, 48, 64, 96, 128]
  depth: [1, 2]
  passes: [6, 12, 24]
  checkpoint: [best, last]
  lr: {low: 0.002, high: 0.02, log: true}
  dropout: {low: 0.0, high: 0.4}
  offset_noise: {low: 0.0, high: 0.6}
  input_noise: {low: 0.0, high: 0.4}
  # A CRF has a loss of its own.
  loss: {choices: [cross-entropy, focal], when: &plain {head: [linear, capsules, dense]}}
  class_weights: {choices: [none, sqrt, balanced], when: *plain}

portfolio:  # chosen by benchmarks/portfolio.py
  - {front: features, view.night_scale: true, convolutions: 1, across: lstm, context: 64, width: 96,
     passes: 24, checkpoint: last, lr: 0.01, dropout: 0.125, offset_noise: 0.35, input_noise: 0.14}
  - {front: features, view.night_scale: true, convolutions: 1, across: lstm, context: 64, width: 64,
     passes: 12, lr: 0.012, dropout: 0.125, offset_noise: 0.35}
  - {front: features, view.night_scale: true, convolutions: 3, across: lstm, context: night,
     width: 64, passes: 24, lr: 0.012, dropout: 0.125, offset_noise: 0.25}
  - {front: gabor, view.scale: spectrum, gain: 0.5, refine: dilated, convolutions: 5, across: lstm,
     context: 32, width: 48, passes: 6, checkpoint: last, lr: 0.005, dropout: 0.125,
     offset_noise: 0.55, input_noise: 0.25}
  - {front: features, view.night_scale: true, convolutions: 1, across: lstm, context: 64,
     width: 128, depth: 2, passes: 12, lr: 0.006, dropout: 0.2, offset_noise: 0.35}
