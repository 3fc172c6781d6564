description: Trees and a small network on features, for tables and signals. A fit takes seconds.
search:
  model:
    choices:
      features-net:
        search:
          lr: {low: 0.005, high: 0.025, log: true}
          passes: [4, 6, 8, 12]
          width:
            choices:
              48: {set: {hidden: 24}}
              64: {set: {hidden: 32}}
              96: {set: {hidden: 40}}
          context:  # each choice sees as many epochs in a step, and in a pass
            choices:
              32: {set: {batch: 32, max_windows: 2048}}
              64: {set: {batch: 16, max_windows: 1024}}
              128: {set: {batch: 8, max_windows: 512}}
          convolution: [true, false]
          dropout: {low: 0.05, high: 0.3}
          offset_noise: {low: 0.05, high: 0.45}
          input_noise: {low: 0.0, high: 0.4}
          smoothing: {low: 0.0, high: 0.12}
      features-gbt:
        set: {passes: 7}
        search:
          lr: {low: 0.07, high: 0.25, log: true}
          leaves: {low: 7, high: 31, log: true}
          min_leaf: {low: 20, high: 200, log: true}
          feature_share: {low: 0.05, high: 0.2}
          view.smooth: [[2, 7], [1, 4, 15]]
  class_weights: [sqrt, none]

# Chosen among twelve random samples, on 26 subjects of Sleep-EDF. The first is the untuned network.
portfolio:
  - {model: features-net, lr: 0.012, passes: 6, width: 64, context: 64, convolution: true,
     dropout: 0.125, offset_noise: 0.25, input_noise: 0.0, smoothing: 0.05, class_weights: sqrt}
  - {model: features-net, lr: 0.014, passes: 4, width: 96, context: 64, convolution: true,
     dropout: 0.2, offset_noise: 0.3, input_noise: 0.38, smoothing: 0.082, class_weights: sqrt}
  - {model: features-net, lr: 0.014, passes: 6, width: 64, context: 128, convolution: true,
     dropout: 0.16, offset_noise: 0.41, input_noise: 0.39, smoothing: 0.046, class_weights: sqrt}
  - {model: features-net, lr: 0.0077, passes: 8, width: 96, context: 128, convolution: true,
     dropout: 0.24, offset_noise: 0.23, input_noise: 0.23, smoothing: 0.0023, class_weights: none}
  - {model: features-net, lr: 0.015, passes: 6, width: 96, context: 64, convolution: true,
     dropout: 0.1, offset_noise: 0.1, input_noise: 0.13, smoothing: 0.044, class_weights: none}
  - {model: features-gbt, lr: 0.091, leaves: 8, min_leaf: 89, feature_share: 0.088,
     view.smooth: [1, 4, 15], class_weights: none}
