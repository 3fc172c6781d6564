#!/usr/bin/env bash
# Starts one part of a cluster, under Compose, KubeRay or SLURM alike. Further flags go to Ray or MLflow.
#
#   entrypoint.sh head [FLAG...]      Ray's head. It runs the studies' drivers, and no trials.
#   entrypoint.sh worker [FLAG...]    A node for trials, joined to RAY_ADDRESS.
#   entrypoint.sh mlflow [FLAG...]    The MLflow server, on MLFLOW_BACKEND_STORE_URI and SOMNOBENCH_STORAGE.
#   entrypoint.sh check-ray | check-mlflow
#   entrypoint.sh COMMAND [ARG...]
set -euo pipefail

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
export no_proxy=${no_proxy:-${NO_PROXY:-}}
no_proxy=${no_proxy:+$no_proxy,}localhost,127.0.0.1
export NO_PROXY=$no_proxy
# Ray needs more open files than the usual 1,024, and `ray start` does not ask for them.
[ "$(ulimit -n)" = unlimited ] || [ "$(ulimit -n)" -ge 65536 ] || ulimit -S -n 65536 2>/dev/null || ulimit -S -n hard

fail() {
  echo "error: $*" >&2
  exit 2
}

need() {
  for name in "$@"; do
    [ -n "${!name:-}" ] || fail "$name is not set. docs/cluster.md says what it should hold."
  done
}

# Workers that see the same GPUs each keep one, locked for as long as they live.
claim_gpu() {
  mkdir -p "$GPU_LOCKS"
  for gpu in $(nvidia-smi --query-gpu=index --format=csv,noheader); do
    exec 9>"$GPU_LOCKS/$gpu"
    if flock --nonblock 9; then
      export CUDA_VISIBLE_DEVICES=$gpu CUDA_DEVICE_ORDER=PCI_BUS_ID
      return
    fi
  done
  fail "No GPU is free. Start at most one worker for each GPU that nvidia-smi lists."
}

case "${1:-}" in
  head)
    need RAY_AUTH_TOKEN
    # A head asks cloud metadata addresses where it runs, unless its home folder holds this file.
    export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}
    export AWS_SHARED_CREDENTIALS_FILE=${AWS_SHARED_CREDENTIALS_FILE:-$HOME/.aws/credentials}
    export AWS_CONFIG_FILE=${AWS_CONFIG_FILE:-$HOME/.aws/config}
    HOME=$(mktemp -d)
    echo '{}' >"$HOME/ray_bootstrap_config.yaml"
    unset RAY_ADDRESS
    exec ray start --block --head --num-cpus 0 --num-gpus 0 --object-store-memory 200000000 "${@:2}"
    ;;
  worker)
    need RAY_AUTH_TOKEN RAY_ADDRESS
    flags=(--address "$RAY_ADDRESS" --object-store-memory 200000000)
    # Ray would count the cores that this process may not use.
    [[ " $* " == *" --num-cpus"* ]] || flags+=(--num-cpus "$(python3 -c 'import joblib; print(joblib.cpu_count())')")
    if [ -n "${GPU_LOCKS:-}" ]; then
      claim_gpu
      flags+=(--num-gpus 1)
    fi
    exec ray start --block "${flags[@]}" "${@:2}"
    ;;
  mlflow)
    need MLFLOW_BACKEND_STORE_URI SOMNOBENCH_STORAGE
    exec mlflow server --workers 1 --artifacts-destination "$SOMNOBENCH_STORAGE/artifacts" "${@:2}"
    ;;
  check-ray)
    exec ray health-check --address "${RAY_ADDRESS:-127.0.0.1:6379}"
    ;;
  check-mlflow)
    exec python -c 'import sys, urllib.request as u; u.urlopen(sys.argv[1], timeout=5)' \
      "http://127.0.0.1:${MLFLOW_PORT:-5000}/health"
    ;;
  *)
    exec "$@"
    ;;
esac
