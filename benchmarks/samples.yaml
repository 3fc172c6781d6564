# The samples among which portfolio.py chooses. {} is the model's own recipe. Most of those of `nas`
# did well in searches on the cohorts that serve for tuning.
nas:
  - &plain {front: features, view.night_scale: true, convolutions: 1, across: lstm, context: 64,
            width: 64, passes: 12, lr: 0.012, dropout: 0.125, offset_noise: 0.35}
  - {<<: *plain, convolutions: 3, offset_noise: 0.17}
  - {<<: *plain, width: 96, passes: 24, lr: 0.01, input_noise: 0.14, checkpoint: last}
  - {<<: *plain, convolutions: 3, width: 96, passes: 24, lr: 0.01, dropout: 0.3, input_noise: 0.2,
     checkpoint: last}
  - {<<: *plain, convolutions: 5, across: none, context: 256}
  - {<<: *plain, width: 128, depth: 2, lr: 0.006, dropout: 0.2}
  - {<<: *plain, convolutions: 3, context: night, passes: 24, offset_noise: 0.25}
  - &gabor {front: gabor, view.scale: spectrum, refine: none, convolutions: 1, across: lstm,
            context: 32, width: 48, passes: 6, lr: 0.01, dropout: 0.125, offset_noise: 0.25}
  - {<<: *gabor, gain: 0.5, refine: dilated, convolutions: 5, lr: 0.005, offset_noise: 0.55,
     input_noise: 0.25, checkpoint: last}
  - {<<: *gabor, gain: 0.5, convolutions: 3, context: 64, lr: 0.008, offset_noise: 0.5,
     checkpoint: last}
ctcnet:
  - {}
  - {neighbours: 1, class_weights: sqrt}
  - {neighbours: 1, class_weights: sqrt, capsules: false, view.scale: spectrum}
  - {view.scale: spectrum}
ccrrsleepnet:
  - {}
  - {loss: cross-entropy}
  - {view.scale: spectrum}
  - {loss: cross-entropy, phases.sequences.sampling: natural, view.scale: spectrum}
bits-sleepnet:
  - {}
  - {phases.epochs.loss: cross-entropy, phases.epochs.class_weights: sqrt}
  - {view.scale: spectrum}
  - {phases.epochs.loss: cross-entropy, phases.epochs.class_weights: sqrt, view.scale: spectrum}
stgcn:
  - {}
  - {target: middle, class_weights: sqrt}
  - {target: middle, class_weights: sqrt, context: 9}
  - {target: middle, class_weights: sqrt, view.scale: spectrum}
  - {target: middle, class_weights: sqrt, context: 9, view.scale: spectrum}
  - {target: middle, class_weights: sqrt, view.scale: recording, dropout: 0.3}
3dsleepnet:
  - {}
  - {view.kind: log-bands, class_weights: sqrt, view.scale: spectrum}
  - {view.kind: log-bands, class_weights: sqrt, lstm: true, context: 5}
  - {view.kind: log-bands, class_weights: sqrt, lstm: true, context: 5, view.scale: spectrum}
