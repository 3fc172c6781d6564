# Written by pins.py. Only a pin under `named` may change, with a deliberate edit of that recipe:
# delete it, and run `python -m tests.compat.pins`.
defaults:
  View:
    kind: raw
    sfreq: null
    lowpass: null
    scale: none
    standardize: false
    night_scale: false
    smooth: []
    clock: false
    any_channel: []
    columns: []
    trim_wake: false
    reference: null
    notch: null
    highpass: null
  Phase:
    enabled: true
    scope: network
    passes: 10
    batch: 64
    patience: null
    checkpoint: best
    optimizer: adam
    lr: 0.001
    encoder_lr: null
    momentum: 0.9
    weight_decay: 0.0
    l2: 0.0
    clip: null
    schedule: constant
    warmup: 0.0
    steps: []
    loss: cross-entropy
    gamma: 2.0
    alpha: 1.0
    smoothing: 0.0
    class_weights: none
    sum_over_window: false
    sampling: natural
    stride: null
    share: 1.0
    shift: 0.0
    reverse: 0.0
    jitter: 0.0
    noise: 0.0
    erase: 0.0
    warp: 0.0
    gain: 0.0
    max_windows: null
    sum_over_batch: false
    weighted_mean: false
    contrastive: false
    temperature: 0.07
    distort: 0.0
    blank: 0.0
    blank_channel: 0.0
    blank_wraps: false
    blank_own_mean: false
    augment: none
  ctcnet: {acfr: true, msdcb: true, transformer: true, capsules: true, neighbours: 1,
    width: 128, depth: 3, pooling: attnsleep, dropout: 0.5, layers: 2, heads: 8, transformer_dropout: 0.1,
    capsule_length: 16, routing_rounds: 3, capsule_scale: 1.0}
  ccrrsleepnet: {epoch_cnn: true, epoch_rnn: true, width: 64, epoch_width: 256, epoch_hidden: 512,
    dropout: 0.5, hidden: 512, layers: 2, context: 25, sequence_dropout: 0.5}
  stgcn: {attention: true, static: true, learned: true, dynamic: true, phi: 1.0, width: 66,
    levels: 3, depth: 3, context: 5, target: last, dropout: 0.2}
  3dsleepnet: {temporal: true, time_frequency: true, frequency: true, lstm: true,
    other_signals: true, attention: pdp, width: 25, frequency_width: 5, temporal_stride: 3,
    features: 100, hidden: 50, context: 1}
  bits-sleepnet: {tfeb: true, sfeb: true, tsffm: true, fclm: true, trlm: true, stem: 4,
    growth: 4, stride: 1, filters: 4, maps: 9, spectral_width: 24, heads: 8, hidden: 352,
    crf_pace: 1.0}
  tinysleepnet: {lstm: true, width: 128, depth: 3, hidden: 128, context: 20, dropout: 0.5,
    state: window}
  deepsleepnet: {width: 128, depth: 3, dropout: 0.5, hidden: 512, layers: 2, context: 25,
    sequence_dropout: 0.5, state: window}
  attnsleep: {afr: true, tce: true, width: 128, pooling: attnsleep, dropout: 0.5,
    maps: 30, layers: 2, heads: 5, attention_dropout: 0.1, kernel_rate: null}
  seqsleepnet: {filters: 32, hidden: 64, context: 20, dropout: 0.25}
  utime:
    width: 16
    depth: 2
    kernel: 5
    dilation: 2
    pools: [10, 8, 6, 4]
    dense: 7
    context: 35
  chambon: {width: 8, neighbours: 1, dropout: 0.5}
  graphsleepnet: {attention: true, neighbours: 2, width: 10, order: 2, hidden: 16,
    dropout: 0.5, smoothness: 1.0, sparsity: 0.0001}
  features-gbt: {neighbours: 2, rounds: 20, leaves: 31, min_leaf: 20, feature_share: 0.3}
  features-net: {convolution: true, lstm: true, width: 64, depth: 1, hidden: 32, context: 64,
    dropout: 0.125, input_noise: 0.0, offset_noise: 0.25}
  sleepyco:
    pyramid: true
    recalibration: true
    widths: [64, 128, 192, 256, 256]
    units: [2, 2, 3, 3, 3]
    width: 128
    layers: 6
    heads: 8
    context: 10
  sleeptransformer: {epoch_transformer: true, sequence_transformer: true, epoch_layers: 4,
    sequence_layers: 4, heads: 8, hidden: 1024, attention: 64, embedding: null, context: 21,
    dropout: 0.1, epsilon: 1.0e-05, first_weights: pytorch}
  l-seqsleepnet: {within: true, across: true, normalized: true, filters: 32, hidden: 64,
    dense: 512, context: 200, rows: 20, dropout: 0.1, corners: even, first_weights: pytorch}
  usleep: {skips: true, filters: 5, complexity: 1.67, depth: 12, kernel: 9, dense: 6,
    context: 35}
named:
  ctcnet:
    published: {fit: 325d4cc5e9f3984409fa501d}
    size=small: {fit: a2478986196c88ebd5e19265}
    variant=mscnn: {fit: 661e15257f4eb47698d875bf}
    variant=mscnn-acfr: {fit: e0aea9a266c83b847a820f49}
    variant=mscnn-acfr-msdcb: {fit: bb363db122af611d303e9dee}
    variant=mscnn-acfr-msdcb-transformer: {fit: a8017de11d034e010012c2f9}
    variant=full: {fit: 325d4cc5e9f3984409fa501d}
  ccrrsleepnet:
    published: {fit: 895e3f5586fc548c2b1c32e9, epochs: 35f1d05a2cef990152bc970f}
    size=small: {fit: 04d591b4418aea12230de3e1, epochs: b925cd4b3da5bd4232db3784}
    variant=full: {fit: 895e3f5586fc548c2b1c32e9, epochs: 35f1d05a2cef990152bc970f}
    variant=c-r: {fit: 552fabf8f31379b8cac37e56, epochs: dbf31936fda41437d37b7a33}
    variant=c-c-r: {fit: a6055df05b1a8bf6c8c8ea17, epochs: ba86a0676d03eb47565fcde9}
    variant=c-r-r: {fit: 309ef21988bc7e0721e24a3d, epochs: 8142e014b312f452829cb2a3}
    variant=no-measures: {fit: 0eba33c0bd01684e72a6ab27, epochs: 5ff4b286498b3ac5f263811a}
    variant=transitions: {fit: bd0ce6b14793f5ca158fcba3, epochs: 5ff4b286498b3ac5f263811a}
    variant=oversampling: {fit: 560d54e3668293cefb6f12c5, epochs: 738421d41a3d9db658313be1}
    variant=oversampling-transitions: {fit: 5fb587ac2d5212f17110582f, epochs: 738421d41a3d9db658313be1}
    variant=focal: {fit: eca2ddd1df76269cb5522875, epochs: 35f1d05a2cef990152bc970f}
    variant=focal-oversampling: {fit: 9d63654aa8546631a3273e9d, epochs: 6fbbda33e2007228047e17db}
    variant=focal-oversampling-transitions: {fit: 5c5bd6245dbf7d469cdbc7f9, epochs: 6fbbda33e2007228047e17db}
  stgcn:
    published: {fit: 1dea5cea42b922e634262130}
    size=small: {fit: bc7034c211fe7e5357aaf097}
    variant=full: {fit: 1dea5cea42b922e634262130}
    variant=no-attention: {fit: 03a73cd8d6d56e08113874ab}
    variant=no-static: {fit: e03655868da9a37bd43c90e5}
    variant=no-learned: {fit: 5c22f1fc31d9053dfa6134a9}
    variant=no-dynamic: {fit: c36f7845cccdf5f7b82dcaea}
  3dsleepnet:
    published: {fit: 3a0e78eab178b5dc5f826a1f}
    size=small: {fit: 77cd3ad5848a753791feda0e}
    variant=a-temporal: {fit: 446bd500ffa3d46eb63fecff}
    variant=b-two-streams: {fit: 417f286a7c4b7019c13f0508}
    variant=c-three-streams: {fit: a4af857e856f1688562e3f3d}
    variant=d-no-lstm: {fit: 9128f38b189dc08a1f532164}
    variant=full: {fit: 3a0e78eab178b5dc5f826a1f}
    variant=f-spatial-temporal: {fit: 835a9ddb4d10d08da362b87c}
    variant=g-self-attention: {fit: e8db4612ead2bacc5a7f9958}
    variant=h-eeg-only: {fit: 2efea7a17a6c0c668db80fdb}
  bits-sleepnet:
    published: {fit: e4ed4f5e25bfe86a511d7015, epochs: 0e37bb95e9cdd98979135f2f}
    size=small: {fit: a7d44f0014ad9db7c4971b9d, epochs: 4da80235482b3d8fdcae185a}
    variant=spectral-only: {fit: f317350d36dae040b539ede4, epochs: e609d80c34adfb4e1072bc40}
    variant=no-fclm: {fit: 0b69107d2995172450bb3460, epochs: 0e37bb95e9cdd98979135f2f}
    variant=no-stage-2: {fit: fd95f43ff6f206669d4ea722, epochs: 0e37bb95e9cdd98979135f2f}
    variant=temporal-only: {fit: 03292c1e8999a239ff2da356, epochs: d2b19775cecd059404a4a98c}
    variant=no-tsffm: {fit: 7978b09a5efc5c5ec1254e34, epochs: f710163bf033310a6ed2102b}
    variant=no-trlm: {fit: ed97f91843ca2346f6576276, epochs: 0e37bb95e9cdd98979135f2f}
    variant=weighted-cross-entropy: {fit: b11c9c8da46626ca5080cd12, epochs: 3910dc8cb8c776b9a2f7b0e2}
    variant=full: {fit: e4ed4f5e25bfe86a511d7015, epochs: 0e37bb95e9cdd98979135f2f}
  tinysleepnet:
    published: {fit: f03a01a99daab9fef5254fcd}
    size=small: {fit: e702f2c6b2ada2a33536ff85}
    variant=full: {fit: f03a01a99daab9fef5254fcd}
    variant=no-lstm: {fit: 1807dbb4081a4e1c31dcd638}
  deepsleepnet:
    published: {fit: 29307cc4e38caaf1bc0e6dc4, epochs: 69e8ea89be4ba88a44dddf82}
    size=small: {fit: 5e8525c2df12bf3a7856bc60, epochs: 2a619486c913acce1199c843}
    variant=full: {fit: 29307cc4e38caaf1bc0e6dc4, epochs: 69e8ea89be4ba88a44dddf82}
    variant=no-sequences: {fit: 60d20d3bed417a9ec3f51a29, epochs: 69e8ea89be4ba88a44dddf82}
  attnsleep:
    published: {fit: 84c3b4605324d40a9c62eeac}
    size=small: {fit: 44e33ae5bc0e848281afca5e}
    variant=full: {fit: 84c3b4605324d40a9c62eeac}
    variant=no-afr: {fit: 7074f127df7978d041ddb104}
    variant=no-tce: {fit: 424de6f23831bd5dbbeb6061}
  seqsleepnet:
    published: {fit: ea734e40a378d8fc13631197}
    size=small: {fit: 609af74144654e4bb45f1cb4}
    variant=full: {fit: ea734e40a378d8fc13631197}
  utime:
    published: {fit: 4c1cd8afa07cb08b4602c352}
    size=small: {fit: 174f94efd7b75ab87e26dc18}
    variant=full: {fit: 4c1cd8afa07cb08b4602c352}
    size=short: {fit: 1e9194138f423a9292242821}
  chambon:
    published: {fit: 0086017c7642c8d4b13539ca}
    size=small: {fit: fc973e825413a35630c3289b}
    variant=full: {fit: 0086017c7642c8d4b13539ca}
  graphsleepnet:
    published: {fit: d43e6dbbb8703d165b6472eb}
    size=small: {fit: 9e01fbf66bbf12824998917a}
    variant=full: {fit: d43e6dbbb8703d165b6472eb}
    variant=no-attention: {fit: 8ee30f6b56a5400fa75c5c21}
  features-gbt:
    published: {fit: 3765ca5ba6f330aab61adab8}
    size=small: {fit: f5536864dbd0dcc830d7e13b}
    variant=full: {fit: 3765ca5ba6f330aab61adab8}
    variant=no-night-scale: {fit: a70e6d68b65a93be996ed93a}
    variant=no-smoothing: {fit: 658a6dcccf26f6d4b203eb55}
    variant=no-clock: {fit: 447682b89f43a2da2f7911af}
    variant=plain: {fit: efde1fca57ee340d5d225c90}
  features-net:
    published: {fit: f4e38c06e1d94709d6a0081e}
    size=small: {fit: e4fbc8f83daa65225d76cf10}
    variant=full: {fit: f4e38c06e1d94709d6a0081e}
    variant=no-convolution: {fit: a2d19646826ced741cc7418f}
    variant=no-lstm: {fit: fc5149defed4565885549b8c}
    variant=single-epoch: {fit: eadc2639618e1c0851538e0c}
    variant=no-night-scale: {fit: 81b326980c4e06e39ccb6514}
    variant=no-clock: {fit: f1a4bce6c954b0404fb79626}
    variant=no-noise: {fit: 2b040473b7c904f5967941f6}
  sleepyco:
    published: {fit: 3ca67845cc2136c933d82e1c, contrastive: 46b77c13bf012554a19dc2ae}
    size=small: {fit: c97c7f3d8da2ee1a2e15d782, contrastive: ae187f04fd29078da83067eb}
    variant=full: {fit: 3ca67845cc2136c933d82e1c, contrastive: 46b77c13bf012554a19dc2ae}
    variant=no-pyramid: {fit: b0194c40c679074ab231856c, contrastive: 46b77c13bf012554a19dc2ae}
    variant=no-pretraining: {fit: c587318e31370cfaab10a5b6}
    variant=neither: {fit: f5650650af4edb7c6ce2f544}
  sleeptransformer:
    published: {fit: 77330ad686ce693be6009c65}
    size=small: {fit: 6c00bab560a32659e59a228b}
    variant=full: {fit: 77330ad686ce693be6009c65}
    variant=no-epoch_transformer: {fit: dfa64623f4d4a13817a05d9a}
    variant=no-sequence_transformer: {fit: eab3243710febfc82e381d67}
  l-seqsleepnet:
    published: {fit: 6e756bf4572b384aa7454abc}
    size=small: {fit: b468f7ecb4e9bcecef166308}
    variant=full: {fit: 6e756bf4572b384aa7454abc}
    variant=no-within: {fit: ae034697cbcbff4e11855389}
    variant=no-across: {fit: e819a95ac50bc7fe82e5f8e3}
    variant=plain-lstm: {fit: 4faae70a9bb9e8efaa835e2b}
    variant=ten-rows: {fit: c9a7b93fadc454e5f03196e1}
    variant=unfolded: {fit: 006f6ad3d72edebdb1d6b83a}
  usleep:
    published: {fit: edd7b2099075469424e0ed6e}
    size=small: {fit: 91860e74f4a8cc384d47db4c}
    variant=full: {fit: edd7b2099075469424e0ed6e}
    variant=eeg-only: {fit: 7249a426e34e457feea2fe41}
    variant=fixed-channels: {fit: 860bf92eb2c0800a10f5862c}
    variant=no-augmentation: {fit: ecd107076a91ac0fcecd8771}
    variant=no-skips: {fit: fd21def97897fbc4d83bcdf7}
    size=short: {fit: 9b8808234863094c096eef8d}
options:
  deepsleepnet:
    seed: {fit: af525840b140dc47ff33cb4b, epochs: efd3af34ee2b8009b9ce1cf8}
    precision: {fit: 4069a1ab97941bbda557bf82, epochs: 9b63b6cb0027abce3bc54f86}
    metric: {fit: 981afadaadc4b78459037eb2, epochs: 7adbbcea277447e02375388d}
    transfer: {fit: c64d776df965d59cfa2a4e28, epochs: 69e8ea89be4ba88a44dddf82}
    audit: {fit: 0a1449333355c37d8736f21c, epochs: 69e8ea89be4ba88a44dddf82}
    final: {fit: 27da66959e915b5e49505e7d, epochs: 69e8ea89be4ba88a44dddf82}
stored:
  ctcnet:
    published:
      keys: {fit: 325d4cc5e9f3984409fa501d}
      recipe:
        format: 1
        model: ctcnet
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {acfr: true, msdcb: true, transformer: true, capsules: true, neighbours: 1,
          width: 128, depth: 3, pooling: attnsleep, dropout: 0.5, layers: 2, heads: 8,
          transformer_dropout: 0.1, capsule_length: 16, routing_rounds: 3, capsule_scale: 1.0}
        phases:
          main:
            enabled: true
            scope: network
            passes: 200
            batch: 128
            patience: null
            checkpoint: best
            optimizer: sgd
            lr: 0.005
            encoder_lr: null
            momentum: 0.99
            weight_decay: 0.007
            l2: 0.0
            clip: null
            schedule: cosine
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: inverse
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: a2478986196c88ebd5e19265}
      recipe:
        format: 1
        model: ctcnet
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: null, scale: recording, standardize: false}
        config: {acfr: true, msdcb: true, transformer: true, capsules: true, neighbours: 1,
          width: 32, depth: 2, pooling: deepsleepnet, dropout: 0.1, layers: 1, heads: 2,
          transformer_dropout: 0.1, capsule_length: 8, routing_rounds: 3, capsule_scale: 8.0}
        phases:
          main:
            enabled: true
            scope: network
            passes: 8
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  ccrrsleepnet:
    published:
      keys: {fit: 895e3f5586fc548c2b1c32e9, epochs: 35f1d05a2cef990152bc970f}
      recipe:
        format: 1
        model: ccrrsleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {epoch_cnn: true, epoch_rnn: true, width: 64, epoch_width: 256, epoch_hidden: 512,
          dropout: 0.5, hidden: 512, layers: 2, context: 25, sequence_dropout: 0.5}
        phases:
          epochs:
            enabled: true
            scope: encoder
            passes: 80
            batch: 256
            patience: null
            checkpoint: last
            optimizer: amsgrad
            lr: 0.001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.001
            clip: null
            schedule: steps
            warmup: 0.0
            steps:
            - [0.5, 0.1]
            loss: focal
            gamma: 2.0
            alpha: 0.25
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.5
            reverse: 0.5
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
          sequences:
            enabled: true
            scope: network
            passes: 80
            batch: 10
            patience: null
            checkpoint: last
            optimizer: amsgrad
            lr: 0.001
            encoder_lr: 1.0e-06
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.001
            clip: 10.0
            schedule: steps
            warmup: 0.0
            steps:
            - [0.125, 0.1]
            - [0.25, 0.05]
            - [0.375, 0.01]
            loss: focal
            gamma: 2.0
            alpha: 0.25
            smoothing: 0.0
            class_weights: none
            sum_over_window: true
            sampling: transitions
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 04d591b4418aea12230de3e1, epochs: b925cd4b3da5bd4232db3784}
      recipe:
        format: 1
        model: ccrrsleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: null, scale: recording, standardize: false}
        config: {epoch_cnn: true, epoch_rnn: true, width: 16, epoch_width: 32, epoch_hidden: 16,
          dropout: 0.1, hidden: 32, layers: 1, context: 10, sequence_dropout: 0.2}
        phases:
          epochs:
            enabled: true
            scope: encoder
            passes: 10
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps:
            - [0.5, 0.1]
            loss: focal
            gamma: 2.0
            alpha: 0.25
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.5
            reverse: 0.5
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
          sequences:
            enabled: true
            scope: network
            passes: 15
            batch: 10
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: 0.0
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 10.0
            schedule: one-cycle
            warmup: 0.0
            steps:
            - [0.125, 0.1]
            - [0.25, 0.05]
            - [0.375, 0.01]
            loss: focal
            gamma: 2.0
            alpha: 0.25
            smoothing: 0.0
            class_weights: none
            sum_over_window: true
            sampling: transitions
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  stgcn:
    published:
      keys: {fit: 1dea5cea42b922e634262130}
      recipe:
        format: 1
        model: stgcn
        code: null
        channels: null
        view: {kind: entropy, sfreq: null, lowpass: null, scale: none, standardize: true}
        config: {attention: true, static: true, learned: true, dynamic: true, phi: 1.0,
          width: 66, levels: 3, depth: 3, context: 5, target: last, dropout: 0.2}
        phases:
          main:
            enabled: true
            scope: network
            passes: 120
            batch: 64
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: steps
            warmup: 0.0
            steps:
            - [0.25, 0.1]
            - [0.5, 0.01]
            - [0.75, 0.001]
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: bc7034c211fe7e5357aaf097}
      recipe:
        format: 1
        model: stgcn
        code: null
        channels: null
        view: {kind: entropy, sfreq: null, lowpass: null, scale: none, standardize: true}
        config: {attention: true, static: true, learned: true, dynamic: true, phi: 1.0,
          width: 36, levels: 1, depth: 2, context: 5, target: middle, dropout: 0.4}
        phases:
          main:
            enabled: true
            scope: network
            passes: 12
            batch: 64
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.005
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps:
            - [0.25, 0.1]
            - [0.5, 0.01]
            - [0.75, 0.001]
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  3dsleepnet:
    published:
      keys: {fit: 3a0e78eab178b5dc5f826a1f}
      recipe:
        format: 1
        model: 3dsleepnet
        code: null
        channels: null
        view: {kind: bands, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {temporal: true, time_frequency: true, frequency: true, lstm: true,
          other_signals: true, attention: pdp, width: 25, frequency_width: 5, temporal_stride: 3,
          features: 100, hidden: 50, context: 1}
        phases:
          main:
            enabled: true
            scope: network
            passes: 30
            batch: 30
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.0001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0002
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 77cd3ad5848a753791feda0e}
      recipe:
        format: 1
        model: 3dsleepnet
        code: null
        channels: null
        view: {kind: log-bands, sfreq: null, lowpass: null, scale: recording, standardize: true}
        config: {temporal: true, time_frequency: true, frequency: true, lstm: true,
          other_signals: true, attention: pdp, width: 4, frequency_width: 8, temporal_stride: 30,
          features: 48, hidden: 32, context: 3}
        phases:
          main:
            enabled: true
            scope: network
            passes: 5
            batch: 16
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 1.0
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  bits-sleepnet:
    published:
      keys: {fit: 9da22804ebb95a73e182cab7, epochs: 0e37bb95e9cdd98979135f2f}
      recipe:
        format: 1
        model: bits-sleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {tfeb: true, sfeb: true, tsffm: true, fclm: true, trlm: true, stem: 4,
          growth: 4, stride: 1, filters: 4, maps: 9, spectral_width: 24, heads: 8,
          hidden: 352}
        phases:
          epochs:
            enabled: true
            scope: encoder
            passes: 100
            batch: 512
            patience: 10
            checkpoint: best
            optimizer: adam
            lr: 0.0005
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.001
            l2: 0.0
            clip: null
            schedule: cosine
            warmup: 0.1
            steps: []
            loss: focal
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.1
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
          nights:
            enabled: true
            scope: network
            passes: 200
            batch: 64
            patience: 10
            checkpoint: best
            optimizer: adam
            lr: 0.001
            encoder_lr: 0.0
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: true
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: b44d8df6a47b580d2464d0a6, epochs: 4da80235482b3d8fdcae185a}
      recipe:
        format: 1
        model: bits-sleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: null, scale: recording, standardize: false}
        config: {tfeb: true, sfeb: true, tsffm: true, fclm: true, trlm: true, stem: 16,
          growth: 1, stride: 8, filters: 1, maps: 4, spectral_width: 16, heads: 2,
          hidden: 16}
        phases:
          epochs:
            enabled: true
            scope: encoder
            passes: 6
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: focal
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.1
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
          nights:
            enabled: true
            scope: network
            passes: 8
            batch: 3
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.01
            encoder_lr: 0.0
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 5.0
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: true
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  tinysleepnet:
    published:
      keys: {fit: 4b86fa7fdb4ad6a06429f34d}
      recipe:
        format: 1
        model: tinysleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {lstm: true, width: 128, depth: 3, hidden: 128, context: 20, dropout: 0.5}
        phases:
          main:
            enabled: true
            scope: network
            passes: 200
            batch: 15
            patience: 50
            checkpoint: best
            optimizer: adam
            lr: 0.0001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.001
            clip: 5.0
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: n1
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 3.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: f38abe31ea5bf048bf67795c}
      recipe:
        format: 1
        model: tinysleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: null, scale: recording, standardize: false}
        config: {lstm: true, width: 32, depth: 2, hidden: 48, context: 8, dropout: 0.2}
        phases:
          main:
            enabled: true
            scope: network
            passes: 20
            batch: 8
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 5.0
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 3.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  deepsleepnet:
    published:
      keys: {fit: ab6984750b1cb2d812e06442, epochs: 69e8ea89be4ba88a44dddf82}
      recipe:
        format: 1
        model: deepsleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {width: 128, depth: 3, dropout: 0.5, hidden: 512, layers: 2, context: 25,
          sequence_dropout: 0.5}
        phases:
          epochs:
            enabled: true
            scope: encoder
            passes: 100
            batch: 100
            patience: null
            checkpoint: last
            optimizer: adam
            lr: 0.0001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.001
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: balanced
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
          sequences:
            enabled: true
            scope: network
            passes: 200
            batch: 10
            patience: null
            checkpoint: last
            optimizer: adam
            lr: 0.0001
            encoder_lr: 1.0e-06
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.001
            clip: 10.0
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 02f85d40cda2ed7a89f66de3, epochs: 2a619486c913acce1199c843}
      recipe:
        format: 1
        model: deepsleepnet
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: null, scale: recording, standardize: false}
        config: {width: 32, depth: 2, dropout: 0.2, hidden: 32, layers: 1, context: 10,
          sequence_dropout: 0.5}
        phases:
          epochs:
            enabled: true
            scope: encoder
            passes: 8
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: balanced
            stride: null
            share: 0.5
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
          sequences:
            enabled: true
            scope: network
            passes: 10
            batch: 10
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: 0.0
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 10.0
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  attnsleep:
    published:
      keys: {fit: 2361df64ace287ab19a9d4f0}
      recipe:
        format: 1
        model: attnsleep
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {afr: true, tce: true, width: 128, pooling: attnsleep, dropout: 0.5,
          maps: 30, layers: 2, heads: 5, attention_dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            passes: 100
            batch: 128
            patience: null
            checkpoint: best
            optimizer: amsgrad
            lr: 0.001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.001
            l2: 0.0
            clip: null
            schedule: steps
            warmup: 0.0
            steps:
            - [0.1, 0.1]
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: log
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 44e33ae5bc0e848281afca5e}
      recipe:
        format: 1
        model: attnsleep
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: null, scale: recording, standardize: false}
        config: {afr: true, tce: true, width: 32, pooling: deepsleepnet, dropout: 0.4,
          maps: 16, layers: 1, heads: 2, attention_dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            passes: 14
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps:
            - [0.1, 0.1]
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.8
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.8
        size: small
        tuned_on: []
  seqsleepnet:
    published:
      keys: {fit: c2a7d4f64762b3df09239a9e}
      recipe:
        format: 1
        model: seqsleepnet
        code: null
        channels: null
        view: {kind: spectrogram, sfreq: 100, lowpass: null, scale: none, standardize: true}
        config: {filters: 32, hidden: 64, context: 20, dropout: 0.25}
        phases:
          main:
            enabled: true
            scope: network
            passes: 10
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.0001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.001
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: 1
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 609af74144654e4bb45f1cb4}
      recipe:
        format: 1
        model: seqsleepnet
        code: null
        channels: null
        view: {kind: spectrogram, sfreq: 100, lowpass: null, scale: recording, standardize: true}
        config: {filters: 20, hidden: 32, context: 10, dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            passes: 12
            batch: 8
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.005
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  utime:
    published:
      keys: {fit: 041ab906057833115d468bb5}
      recipe:
        format: 1
        model: utime
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: null, scale: recording, standardize: false}
        config:
          width: 16
          depth: 2
          kernel: 5
          dilation: 2
          pools: [10, 8, 6, 4]
          dense: 7
          context: 35
        phases:
          main:
            enabled: true
            scope: network
            passes: 2000
            batch: 12
            patience: 80
            checkpoint: best
            optimizer: adam
            lr: 5.0e-06
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: balanced
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.2
            erase: 0.2
            warp: 0.2
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 174f94efd7b75ab87e26dc18}
      recipe:
        format: 1
        model: utime
        code: null
        channels: null
        view: {kind: raw, sfreq: 32, lowpass: null, scale: recording, standardize: false}
        config:
          width: 12
          depth: 1
          kernel: 9
          dilation: 1
          pools: [10, 12]
          dense: 32
          context: 4
        phases:
          main:
            enabled: true
            scope: network
            passes: 8
            batch: 4
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.01
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 1.0
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  chambon:
    published:
      keys: {fit: 0086017c7642c8d4b13539ca}
      recipe:
        format: 1
        model: chambon
        code: null
        channels: null
        view: {kind: raw, sfreq: null, lowpass: 30.0, scale: epoch, standardize: false}
        config: {width: 8, neighbours: 1, dropout: 0.5}
        phases:
          main:
            enabled: true
            scope: network
            passes: 10
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: balanced
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: fc973e825413a35630c3289b}
      recipe:
        format: 1
        model: chambon
        code: null
        channels: null
        view: {kind: raw, sfreq: 64, lowpass: 30.0, scale: epoch, standardize: false}
        config: {width: 8, neighbours: 1, dropout: 0.5}
        phases:
          main:
            enabled: true
            scope: network
            passes: 6
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.005
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  graphsleepnet:
    published:
      keys: {fit: d7d55e6f364c473a6475dc79}
      recipe:
        format: 1
        model: graphsleepnet
        code: null
        channels: null
        view: {kind: entropy, sfreq: null, lowpass: null, scale: none, standardize: true}
        config: {attention: true, neighbours: 2, width: 10, order: 2, hidden: 16,
          dropout: 0.5, smoothness: 1.0, sparsity: 0.0001}
        phases:
          main:
            enabled: true
            scope: network
            passes: 50
            batch: 64
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 5168d37d9ec9b1693c098cf8}
      recipe:
        format: 1
        model: graphsleepnet
        code: null
        channels: null
        view: {kind: entropy, sfreq: null, lowpass: null, scale: recording, standardize: true}
        config: {attention: true, neighbours: 2, width: 10, order: 2, hidden: 16,
          dropout: 0.2, smoothness: 1.0, sparsity: 0.0001}
        phases:
          main:
            enabled: true
            scope: network
            passes: 30
            batch: 64
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.005
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  features-gbt:
    published:
      keys: {fit: efde1fca57ee340d5d225c90}
      recipe:
        format: 1
        model: features-gbt
        code: null
        channels: null
        view: {kind: features, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {neighbours: 2, rounds: 20, leaves: 31, min_leaf: 20, feature_share: 0.3}
        phases:
          main:
            enabled: true
            scope: network
            passes: 15
            batch: 64
            patience: 4
            checkpoint: best
            optimizer: adam
            lr: 0.1
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 32661f2d8dcf8e0ada3c2b3a}
      recipe:
        format: 1
        model: features-gbt
        code: null
        channels: null
        view: {kind: features, sfreq: null, lowpass: null, scale: none, standardize: false}
        config: {neighbours: 2, rounds: 20, leaves: 15, min_leaf: 20, feature_share: 0.3}
        phases:
          main:
            enabled: true
            scope: network
            passes: 6
            batch: 64
            patience: 4
            checkpoint: best
            optimizer: adam
            lr: 0.1
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: null
            share: 1.0
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  features-net:
    published:
      keys: {fit: 127a42922f3422dafafd5d29}
      recipe:
        format: 1
        model: features-net
        code: null
        channels: null
        view:
          kind: features
          sfreq: null
          lowpass: null
          scale: none
          standardize: true
          night_scale: true
          smooth: []
          clock: true
        config: {convolution: true, lstm: true, width: 64, depth: 1, hidden: 32, context: 64,
          dropout: 0.125, input_noise: 0.0, offset_noise: 0.25}
        phases:
          main:
            enabled: true
            scope: network
            passes: 6
            batch: 16
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.012
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.05
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: 1
            share: 1.0
            max_windows: 1024
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: published
        tuned_on: []
    small:
      keys: {fit: 884636c199f489152582ff1b}
      recipe:
        format: 1
        model: features-net
        code: null
        channels: null
        view:
          kind: features
          sfreq: null
          lowpass: null
          scale: none
          standardize: true
          night_scale: true
          smooth: []
          clock: true
        config: {convolution: true, lstm: true, width: 32, depth: 1, hidden: 16, context: 16,
          dropout: 0.125, input_noise: 0.0, offset_noise: 0.25}
        phases:
          main:
            enabled: true
            scope: network
            passes: 6
            batch: 16
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.012
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.05
            class_weights: sqrt
            sum_over_window: false
            sampling: natural
            stride: 1
            share: 1.0
            max_windows: 512
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
        size: small
        tuned_on: []
  sleepyco:
    published:
      keys: {fit: 3ca67845cc2136c933d82e1c, contrastive: 46b77c13bf012554a19dc2ae}
      recipe:
        format: 1
        model: sleepyco
        code: null
        channels: null
        view:
          kind: raw
          sfreq: 100
          lowpass: null
          scale: none
          standardize: false
          any_channel: []
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config:
          pyramid: true
          recalibration: true
          widths: [64, 128, 192, 256, 256]
          units: [2, 2, 3, 3, 3]
          width: 128
          layers: 6
          heads: 8
          context: 10
        phases:
          contrastive:
            enabled: true
            scope: encoder
            contrastive: true
            temperature: 0.07
            passes: 500
            batch: 1024
            patience: 20
            checkpoint: best
            optimizer: adam
            lr: 0.0005
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0001
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 51200
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.5
            blank: 0.0
            blank_channel: 0.0
          context:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 500
            batch: 64
            patience: 20
            checkpoint: best
            optimizer: adam
            lr: 0.0005
            encoder_lr: 0.0
            momentum: 0.9
            weight_decay: 0.0001
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 32000
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.0
            blank_channel: 0.0
        init: null
        freeze: []
        size: published
        tuned_on: []
        edition: 0
    small:
      keys: {fit: c97c7f3d8da2ee1a2e15d782, contrastive: ae187f04fd29078da83067eb}
      recipe:
        format: 1
        model: sleepyco
        code: null
        channels: null
        view:
          kind: raw
          sfreq: 50
          lowpass: null
          scale: recording
          standardize: false
          any_channel: []
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config:
          pyramid: true
          recalibration: true
          widths: [16, 16, 32, 32, 32]
          units: [1, 1, 1, 1, 1]
          width: 32
          layers: 1
          heads: 2
          context: 3
        phases:
          contrastive:
            enabled: true
            scope: encoder
            contrastive: true
            temperature: 0.07
            passes: 8
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.01
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 51200
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.25
            blank: 0.0
            blank_channel: 0.0
          context:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 2
            batch: 32
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.005
            encoder_lr: 0.0
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 32000
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.0
            blank_channel: 0.0
        init: null
        freeze: []
        size: small
        tuned_on: []
        edition: 0
  sleeptransformer:
    published:
      keys: {fit: f2728b487e3e6316235c5ec7}
      recipe:
        format: 1
        model: sleeptransformer
        code: null
        channels: null
        view:
          kind: spectrogram
          sfreq: 100
          lowpass: 40.0
          scale: none
          standardize: true
          any_channel: []
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config: {epoch_transformer: true, sequence_transformer: true, epoch_layers: 4,
          sequence_layers: 4, heads: 8, hidden: 1024, attention: 64, embedding: null,
          context: 21, dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 5000
            batch: 32
            patience: 200
            checkpoint: best
            optimizer: adam
            lr: 0.0001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0001
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sum_over_batch: true
            weighted_mean: false
            sampling: natural
            stride: 1
            share: 1.0
            max_windows: 3200
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.0
            blank_channel: 0.0
        init: null
        freeze: []
        size: published
        tuned_on: []
        edition: 0
    small:
      keys: {fit: 1b5af52a60fb820ee6a208d9}
      recipe:
        format: 1
        model: sleeptransformer
        code: null
        channels: null
        view:
          kind: spectrogram
          sfreq: 100
          lowpass: 40.0
          scale: recording
          standardize: true
          any_channel: []
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config: {epoch_transformer: true, sequence_transformer: true, epoch_layers: 1,
          sequence_layers: 1, heads: 2, hidden: 64, attention: 32, embedding: 32,
          context: 7, dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 12
            batch: 8
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.003
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 3200
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.0
            blank_channel: 0.0
        init: null
        freeze: []
        size: small
        tuned_on: []
        edition: 0
  l-seqsleepnet:
    published:
      keys: {fit: da6dde0f7c3af21d559c17d2}
      recipe:
        format: 1
        model: l-seqsleepnet
        code: null
        channels: null
        view:
          kind: spectrogram
          sfreq: 100
          lowpass: null
          scale: none
          standardize: true
          any_channel: []
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config: {within: true, across: true, normalized: true, filters: 32, hidden: 64,
          dense: 512, context: 200, rows: 20, dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 110
            batch: 8
            patience: null
            checkpoint: best
            optimizer: adam
            lr: 0.0001
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0001
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sum_over_batch: true
            weighted_mean: false
            sampling: natural
            stride: 1
            share: 1.0
            max_windows: 800
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.0
            blank_channel: 0.0
        init: null
        freeze: []
        size: published
        tuned_on: []
        edition: 0
    small:
      keys: {fit: 042ea8355ac23f60dcac6e70}
      recipe:
        format: 1
        model: l-seqsleepnet
        code: null
        channels: null
        view:
          kind: spectrogram
          sfreq: 100
          lowpass: null
          scale: recording
          standardize: true
          any_channel: []
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config: {within: true, across: true, normalized: true, filters: 20, hidden: 24,
          dense: 48, context: 20, rows: 4, dropout: 0.1}
        phases:
          main:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 10
            batch: 4
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.01
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: null
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 800
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.0
            blank_channel: 0.0
        init: null
        freeze: []
        size: small
        tuned_on: []
        edition: 0
  usleep:
    published:
      keys: {fit: 46efcb1ee26adc0829edf59f}
      recipe:
        format: 1
        model: usleep
        code: null
        channels: null
        view:
          kind: raw
          sfreq: 128
          lowpass: null
          scale: recording
          standardize: false
          any_channel: [EEG, EOG]
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config: {skips: true, filters: 5, complexity: 1.67, depth: 12, kernel: 9,
          dense: 6, context: 35}
        phases:
          main:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 12000
            batch: 64
            patience: 200
            checkpoint: best
            optimizer: amsgrad
            lr: 1.0e-07
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.0
            l2: 0.0
            clip: null
            schedule: constant
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: none
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: balanced
            stride: 1
            share: 1.0
            max_windows: 14336
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.1
            blank_channel: 0.1
        init: null
        freeze: []
        size: published
        tuned_on: []
        edition: 0
    small:
      keys: {fit: 6901df412d489a36dbe59496}
      recipe:
        format: 1
        model: usleep
        code: null
        channels: null
        view:
          kind: raw
          sfreq: 32
          lowpass: null
          scale: recording
          standardize: false
          any_channel: [EEG, EOG]
          night_scale: false
          smooth: []
          clock: false
          columns: []
        config: {skips: true, filters: 16, complexity: 1.0, depth: 4, kernel: 5, dense: 32,
          context: 2}
        phases:
          main:
            enabled: true
            scope: network
            contrastive: false
            temperature: 0.07
            passes: 8
            batch: 8
            patience: null
            checkpoint: best
            optimizer: adamw
            lr: 0.01
            encoder_lr: null
            momentum: 0.9
            weight_decay: 0.01
            l2: 0.0
            clip: 1.0
            schedule: one-cycle
            warmup: 0.0
            steps: []
            loss: cross-entropy
            gamma: 2.0
            alpha: 1.0
            smoothing: 0.0
            class_weights: sqrt
            sum_over_window: false
            sum_over_batch: false
            weighted_mean: false
            sampling: natural
            stride: null
            share: 1.0
            max_windows: 14336
            shift: 0.0
            reverse: 0.0
            jitter: 0.0
            noise: 0.0
            erase: 0.0
            warp: 0.0
            gain: 0.0
            distort: 0.0
            blank: 0.1
            blank_channel: 0.0
        init: null
        freeze: []
        size: small
        tuned_on: []
        edition: 0
