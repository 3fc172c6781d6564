python:
  somnobench.InputError: [is a Exception]
  somnobench.SomnobenchWarning: [is a UserWarning, is a Warning, is a Exception]
  somnobench.StudyFailed: [is a Exception]
  somnobench.Workspace: [root=, root at place 0, storage=, tracking_uri=, optuna_storage=, address=, .address,
    .optuna_storage, .root, .storage, .tracking_uri]
  somnobench.ablate: [model=, model at place 0, needs model, data=, needs data, workspace=, address=,
    gpus_per_trial=, cpus_per_trial=, parallel=, autoscale=, progress=, name=, protocol=, folds=, seeds=,
    split_seed=, passes=, settings=, metric=, channels=, precision=, dry_run=, returns .leaderboard, returns
      .name, returns .preview, returns .recipe_file]
  somnobench.add_dataset: [name=, name at place 0, needs name, path=, path at place 1, needs path, layout=,
    channels=, trim_wake=, labels=, skip_bad=, sfreq=, simulated=, ids=, scorer=, stage_column=, subject_column=,
    allow_mismatch=, jobs=, workspace=, returns .channels, returns .fingerprint, returns .name, returns
      .notes, returns .recordings, returns .sfreq, returns .simulated, returns .subjects]
  somnobench.bench: [any number from place 0, data=, needs data, train_subjects=, train_on=, test_on=,
    test_data=, test_channels=, audit_selection=, workspace=, address=, gpus_per_trial=, cpus_per_trial=,
    parallel=, autoscale=, progress=, name=, protocol=, folds=, seeds=, split_seed=, passes=, settings=,
    metric=, channels=, precision=, dry_run=, returns .leaderboard, returns .name, returns .preview, returns
      .recipe_file]
  somnobench.clean: [workspace=]
  somnobench.compare: [first=, first at place 0, needs first, second=, second at place 1, needs second,
    metric=, workspace=, returns .ci, returns .difference, returns .first, returns .metric, returns .notes,
    returns .p_value, returns .second, returns .simulated, returns .split, returns .subjects]
  somnobench.demo: [trials=, workspace=, say=, returns .prediction, returns .promotion, returns .study]
  somnobench.describe_dataset: [name=, name at place 0, needs name, workspace=, returns .channels, returns
      .clipped, returns .epochs, returns .fingerprint, returns .flat, returns .layout, returns .name,
    returns .per_recording, returns .recordings, returns .sfreq, returns .shares, returns .simulated,
    returns .subjects, returns .trim_wake]
  somnobench.differences: [study=, study at place 0, needs study, workspace=]
  somnobench.doctor: [workspace=, address=, gpus_per_trial=, cpus_per_trial=, parallel=, autoscale=, progress=]
  somnobench.fetch_dataset: [source=, source at place 0, needs source, name=, folder=, mirror=, channels=,
    trim_wake=, workspace=, returns .channels, returns .fingerprint, returns .name, returns .notes, returns
      .recordings, returns .sfreq, returns .simulated, returns .subjects]
  somnobench.insights: [study=, study at place 0, needs study, workspace=, returns .audit, returns .effects,
    returns .importance, returns .learning_curve, returns .pareto, returns .trials]
  somnobench.leaderboard: [data=, study=, metric=, workspace=]
  somnobench.list_datasets: [workspace=]
  somnobench.model_versions: [name=, name at place 0, workspace=]
  somnobench.models: []
  somnobench.predict: [model=, model at place 0, needs model, any number from place 1, output=, format=,
    channels=, workspace=, returns .epochs, returns .files, returns .summary]
  somnobench.promote: [target=, target at place 0, needs target, name=, needs name, alias=, force=, workspace=,
    address=, gpus_per_trial=, cpus_per_trial=, parallel=, autoscale=, progress=, returns .alias, returns
      .moved, returns .name, returns .reason, returns .scores, returns .simulated, returns .uri, returns
      .version]
  somnobench.published_scores: [dataset=, dataset at place 0]
  somnobench.read_recording: [path=, path at place 0, needs path, hypnogram=, hypnogram at place 1, channels=,
    channels at place 2, sfreq=, sfreq at place 3, labels=, stage_column=, allow_mismatch=, returns .channels,
    returns .clipped, returns .cut, returns .flat, returns .offset, returns .sfreq, returns .signals,
    returns .source, returns .stages, returns .start]
  somnobench.report: [output=, output at place 0, needs output, study=, data=, workspace=]
  somnobench.roll_back: [name=, name at place 0, needs name, alias=, workspace=]
  somnobench.search: [space=, space at place 0, needs space, data=, needs data, trials=, minutes=, sampler=,
    pruner=, minimize=, max_params=, inner_folds=, sampler_seed=, workspace=, address=, gpus_per_trial=,
    cpus_per_trial=, parallel=, autoscale=, progress=, name=, protocol=, folds=, seeds=, split_seed=,
    passes=, settings=, metric=, channels=, precision=, dry_run=, returns .leaderboard, returns .name,
    returns .preview, returns .recipe_file]
  somnobench.spaces: []
  somnobench.status: [study=, study at place 0, needs study, workspace=, returns .command, returns .dataset,
    returns .failed, returns .finished, returns .kind, returns .pruned, returns .running, returns .state,
    returns .study, returns .winner]
  somnobench.ui: [port=, workspace=]
  somnobench_models.Input: [channels=, channels at place 0, needs channels, sfreq=, sfreq at place 1,
    needs sfreq, shape=, shape at place 2, needs shape, kind=, kind at place 3, .channels, .kind, .sfreq]
  somnobench_models.Network: [.Config, .after_encoder, .decode, .loss, .min_channels, .needs, .phases,
    .regularized, .sizes, .variants, .view, .without_gradient]
  somnobench_models.Phase: [enabled=, scope=, passes=, batch=, patience=, checkpoint=, optimizer=, lr=,
    encoder_lr=, momentum=, weight_decay=, l2=, clip=, schedule=, warmup=, steps=, loss=, gamma=, alpha=,
    smoothing=, class_weights=, sum_over_window=, sampling=, stride=, share=, shift=, reverse=, jitter=,
    noise=, erase=, warp=, gain=, .alpha, .batch, .checkpoint, .class_weights, .clip, .enabled, .encoder_lr,
    .erase, .gain, .gamma, .jitter, .l2, .loss, .lr, .momentum, .noise, .optimizer, .passes, .patience,
    .reverse, .sampling, .schedule, .scope, .share, .shift, .smoothing, .steps, .stride, .sum_over_window,
    .warmup, .warp, .weight_decay]
  somnobench_models.Settings: []
  somnobench_models.UnsuitableData: [is a InputError, is a Exception]
  somnobench_models.View: [kind=, sfreq=, lowpass=, scale=, standardize=, .kind, .lowpass, .scale, .sfreq,
    .standardize]
  somnobench_models.Window: [length=, length at place 0, target=, target at place 1, stride=, stride at
      place 2, .length, .stride, .target]
  somnobench_models.check_network: [network=, network at place 0, needs network, settings=, settings at
      place 1, channels=, channels at place 2]
names:
  spaces: [3dsleepnet, bits-sleepnet, ccrrsleepnet, ctcnet, nas, quick, stgcn, zoo]
commands:
  somnobench: [--workspace VALUE, --storage VALUE, --tracking-uri VALUE, --optuna-storage VALUE]
  somnobench data: []
  somnobench data add: [argument 0, needs argument 0, argument 1, needs argument 1, --layout VALUE, --channels
      VALUE, --trim-wake VALUE, --labels VALUE, --sfreq VALUE, --ids VALUE, --scorer VALUE, --stage-column
      VALUE, --subject-column VALUE, --allow-mismatch, --skip-bad, --simulated, --jobs VALUE, --json,
    --workspace VALUE]
  somnobench data fetch: [argument 0, needs argument 0, --name VALUE, --folder VALUE, --mirror VALUE,
    --channels VALUE, --trim-wake VALUE, --json, --workspace VALUE]
  somnobench data show: [argument 0, needs argument 0, --recordings, --json, --workspace VALUE]
  somnobench data list: [--json, --workspace VALUE]
  somnobench search: [argument 0, needs argument 0, --trials VALUE, --minutes VALUE, --sampler VALUE,
    --pruner VALUE, --minimize VALUE, --max-params VALUE, --inner-folds VALUE, --sampler-seed VALUE, --data
      VALUE, needs --data, --name VALUE, --protocol VALUE, --folds VALUE, --seeds VALUE, --split-seed
      VALUE, --passes VALUE, --set VALUE, --set repeats, --metric VALUE, --channels VALUE, --precision
      VALUE, --dry-run, --address VALUE, --gpus-per-trial VALUE, --cpus-per-trial VALUE, --parallel VALUE,
    --autoscale, --workspace VALUE]
  somnobench bench: [argument 0, argument 0 repeats, needs argument 0, --train-subjects VALUE, --train-on
      VALUE, --test-on VALUE, --test-data VALUE, --test-channels VALUE, --audit-selection, --data VALUE,
    needs --data, --name VALUE, --protocol VALUE, --folds VALUE, --seeds VALUE, --split-seed VALUE, --passes
      VALUE, --set VALUE, --set repeats, --metric VALUE, --channels VALUE, --precision VALUE, --dry-run,
    --address VALUE, --gpus-per-trial VALUE, --cpus-per-trial VALUE, --parallel VALUE, --autoscale, --workspace
      VALUE]
  somnobench ablate: [argument 0, needs argument 0, --data VALUE, needs --data, --name VALUE, --protocol
      VALUE, --folds VALUE, --seeds VALUE, --split-seed VALUE, --passes VALUE, --set VALUE, --set repeats,
    --metric VALUE, --channels VALUE, --precision VALUE, --dry-run, --address VALUE, --gpus-per-trial
      VALUE, --cpus-per-trial VALUE, --parallel VALUE, --autoscale, --workspace VALUE]
  somnobench models: [--json, --workspace VALUE]
  somnobench spaces: [--json, --workspace VALUE]
  somnobench doctor: [--json, --address VALUE, --gpus-per-trial VALUE, --cpus-per-trial VALUE, --parallel
      VALUE, --autoscale, --workspace VALUE]
  somnobench clean: [--workspace VALUE]
  somnobench status: [argument 0, needs argument 0, --json, --workspace VALUE]
  somnobench leaderboard: [--data VALUE, --study VALUE, --metric VALUE, --json, --csv, --latex, --markdown,
    --workspace VALUE]
  somnobench compare: [argument 0, needs argument 0, argument 1, needs argument 1, --metric VALUE, --json,
    --workspace VALUE]
  somnobench report: [--output VALUE, -o VALUE, --study VALUE, --data VALUE, --workspace VALUE]
  somnobench ui: [--port VALUE, --workspace VALUE]
  somnobench demo: [--trials VALUE, --workspace VALUE]
  somnobench promote: [argument 0, needs argument 0, --name VALUE, needs --name, --alias VALUE, --force,
    --address VALUE, --gpus-per-trial VALUE, --cpus-per-trial VALUE, --parallel VALUE, --autoscale, --workspace
      VALUE]
  somnobench registry: [argument 0, --rollback, --alias VALUE, --json, --workspace VALUE]
  somnobench predict: [argument 0, needs argument 0, argument 1, argument 1 repeats, needs argument 1,
    --output VALUE, -o VALUE, needs --output, --format VALUE, --channels VALUE, --workspace VALUE]
json:
  data show --json: [attributes.sim000, attributes.sim000.group, attributes.sim001.group, attributes.sim002.group,
    attributes.sim003.group, attributes.sim004.group, attributes.sim005.group, attributes.sim006.group,
    attributes.sim007.group, channels, clipped, dropped.cut, dropped.gaps, dropped.trimmed, dropped.unscored,
    epochs, epochs.N1, epochs.N2, epochs.N3, epochs.REM, epochs.W, fingerprint, flat, layout, name, recordings,
    sfreq, shares, shares.N1, shares.N2, shares.N3, shares.REM, shares.W, simulated, subjects, trim_wake]
  data show --recordings --json: [attributes.sim000, attributes.sim000.group, attributes.sim001.group,
    attributes.sim002.group, attributes.sim003.group, attributes.sim004.group, attributes.sim005.group,
    attributes.sim006.group, attributes.sim007.group, channels, clipped, dropped.cut, dropped.gaps, dropped.trimmed,
    dropped.unscored, epochs, epochs.N1, epochs.N2, epochs.N3, epochs.REM, epochs.W, fingerprint, flat,
    layout, name, per_recording, per_recording.N1, per_recording.N2, per_recording.N3, per_recording.REM,
    per_recording.W, per_recording.cut, per_recording.gaps, per_recording.recording, per_recording.subject,
    per_recording.trimmed, per_recording.unscored, recordings, sfreq, shares, shares.N1, shares.N2, shares.N3,
    shares.REM, shares.W, simulated, subjects, trim_wake]
  data add --json: [channels, clipped, dropped.cut, dropped.gaps, dropped.trimmed, dropped.unscored, epochs,
    epochs.N1, epochs.N2, epochs.N3, epochs.REM, epochs.W, fingerprint, flat, layout, name, recordings,
    sfreq, shares, shares.N1, shares.N2, shares.N3, shares.REM, shares.W, simulated, subjects, trim_wake]
  data list --json: [channels, epochs, fingerprint, name, recordings, sfreq, simulated, subjects]
  models --json: [description, input, name, parameters, variants]
  spaces --json: [description, file, name, settings]
  doctor --json: [check]
  status --json: [command, dataset, failed, finished, kind, pruned, running, state, study, winner]
  leaderboard --json: [accuracy, benchmark, dataset, description, entry, f1_N1, kappa, kappa_ci, latency_ms,
    macro_f1, macro_gmean, metric, model, operations, p_value, parameters, precision_N1, protocol, rank,
    recall_N1, seconds, seeds, simulated, size, split, study, subjects, tied, times_scored, tuned_on_test,
    variant]
  compare --json: [ci, difference, first, metric, notes, p_value, second, simulated, split, subjects]
  registry --json: [aliases, dataset, macro_f1, model, name, run, simulated, version]
tables:
  bench().leaderboard: [rank, study, model, variant, size, split, macro_f1, kappa, accuracy, macro_gmean,
    precision_N1, recall_N1, f1_N1, kappa_ci, metric, seeds, subjects, tuned_on_test, parameters, operations,
    latency_ms, seconds, entry, dataset, simulated, protocol, benchmark, description, p_value, tied, times_scored]
  describe_dataset().per_recording: [recording, subject, W, N1, N2, N3, REM, unscored, gaps, trimmed,
    cut]
  differences(): [entry, variant, metric, score, difference, ci, p_value, subjects, split, simulated]
  doctor(): [check]
  insights().trials: [entry, search, model, state, score, fits, parameters, operations, latency_ms, seconds,
    clock, params, error]
  insights().importance: [setting, importance]
  insights().effects: [setting, value, trials]
  insights().pareto: [entry, search, model, state, score, fits, parameters, operations, latency_ms, seconds,
    clock, params, error]
  insights().learning_curve: [model, size, variant, tuned_on_test, metric, score, ci, train_subjects,
    entry]
  insights().audit: [model, size, variant, tuned_on_test, metric, score, ci, train_subjects]
  leaderboard(): [rank, study, model, variant, size, split, macro_f1, kappa, accuracy, macro_gmean, precision_N1,
    recall_N1, f1_N1, kappa_ci, metric, seeds, subjects, tuned_on_test, parameters, operations, latency_ms,
    seconds, entry, dataset, simulated, protocol, benchmark, description, p_value, tied, times_scored]
  list_datasets(): [name, subjects, recordings, epochs, channels, sfreq, simulated, fingerprint]
  model_versions(): [name, version, aliases, model, run, dataset, simulated, macro_f1]
  models(): [name, parameters, input, variants, description]
  predict().epochs: [recording, onset, duration, stage, p_W, p_N1, p_N2, p_N3, p_REM]
  predict().summary: [recording, simulated, total_sleep_time, efficiency, sleep_latency, rem_latency,
    wake_after_sleep_onset]
  promote().contenders: [role, version, run, benchmark, macro_f1, kappa, accuracy]
  published_scores(): [model, dataset, channels, accuracy, macro_f1, kappa, macro_gmean, confusion, source]
  spaces(): [name, settings, description, file]
  leaderboard --csv: [rank, study, model, variant, size, split, macro_f1, kappa, accuracy, macro_gmean,
    precision_N1, recall_N1, f1_N1, metric, seeds, subjects, tuned_on_test, parameters, operations, latency_ms,
    seconds, entry, dataset, simulated, protocol, benchmark, description, p_value, tied, times_scored]
