description: A part of the space `nas`, small enough for grid.py to train all its 144 candidates.
model: nas
set: {stride: 1, overlap: true, smoothing: 0.05, passes: 6, refine: none, offset_noise: 0.3}
search:
  front:
    choices:
      features:
        set: {view.kind: features, view.sfreq: null, view.scale: none, view.standardize: true,
              view.clock: true, view.night_scale: true}
      gabor: {set: {view.scale: spectrum}}
      two-scale: {set: {view.scale: spectrum}}
  convolutions: [0, 3]
  across: [none, lstm, transformer]
  context:
    choices:
      8: {set: {batch: 32, max_windows: 1024}}
      32: {set: {batch: 16, max_windows: 512}}
  width: [16, 48]
  lr: [0.003, 0.012]
portfolio:  # the nearest to the first two of `nas`
  - {front: features, convolutions: 0, across: lstm, context: 32, width: 48, lr: 0.012}
  - {front: gabor, convolutions: 3, across: lstm, context: 32, width: 48, lr: 0.003}
