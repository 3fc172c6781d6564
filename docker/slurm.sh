#!/usr/bin/env bash
# Runs one study on a Ray cluster made of the job's nodes. From the repository's root, with the environment active:
#
#   sbatch --nodes 4 --gpus-per-node 4 docker/slurm.sh search zoo --data sleep-edf-20 --trials 200
#
# The workspace must be on a file system that all nodes share. A job that is requeued resumes its study.
#SBATCH --job-name=somnobench
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=2-00:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue
set -euo pipefail

entrypoint=$SLURM_SUBMIT_DIR/docker/entrypoint.sh
port=$((20000 + SLURM_JOB_ID % 10000)) # apart from other jobs' heads, and from the ports of Ray's workers
address=$(getent ahostsv4 "$SLURMD_NODENAME" | awk 'NR == 1 {print $1}')
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_ADDRESS=$address:$port

# On SIGTERM the study is stopped first, so that it leaves its records in order.
study=
trap '[ -n "$study" ] && kill "$study" && wait "$study"; exit 143' TERM
trap 'jobs -p | xargs -r kill' EXIT

"$entrypoint" head --node-ip-address "$address" --port "$port" --include-dashboard false \
  --dashboard-agent-listen-port 0 --min-worker-port 0 --max-worker-port 0 & # a worker shares this machine
head=$!
until "$entrypoint" check-ray 2>/dev/null; do
  kill -0 "$head"
  sleep 2
done

srun --no-kill --kill-on-bad-exit=0 --cpus-per-task "$SLURM_CPUS_PER_TASK" \
  "$entrypoint" worker --num-cpus "$SLURM_CPUS_PER_TASK" --num-gpus "${SLURM_GPUS_ON_NODE:-0}" &
workers=$!
# One worker is enough to begin: the study takes in the others as they come.
until python -c 'import ray, sys; ray.init(); sys.exit("CPU" not in ray.cluster_resources())' 2>/dev/null; do
  kill -0 "$workers"
  sleep 2
done

somnobench "$@" &
study=$!
wait "$study"
