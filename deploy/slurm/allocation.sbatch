#!/usr/bin/env bash
# Usage: sbatch [--ntasks WORKERS] [--time ...] deploy/slurm/allocation.sbatch JOB.toml [--overwrite]
# One allocation: a worker for each task, and the scheduler and client on the first node. Submit it again to continue.
#SBATCH --job-name=gridpp
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=3G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail
: "${1:?Give the job file.}"
deploy=${GRIDPP_DEPLOY:-deploy} # SLURM runs a copy of this script, which cannot find its own folder
source "$deploy/environment.sh"

scratch=$(mktemp -d)
# shellcheck disable=SC2046
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -r "$scratch"' EXIT
log=gridpp-$SLURM_JOB_ID

# Any free port, since another job may share the node.
"$deploy/plain/scheduler.sh" "${GRIDPP_HOST:-$(hostname)}" --port 0 --scheduler-file "$scratch/scheduler.json" \
  >> "$log-scheduler.log" 2>&1 &
until address=$(grep -so -m 1 'tls://[^"]*' "$scratch/scheduler.json"); do
  if ! kill -0 $! 2>/dev/null; then
    echo "error: the scheduler did not start. See $log-scheduler.log." >&2
    exit 2
  fi
  sleep 1
done

# The other workers go on if one, or its node, fails.
srun --no-kill --kill-on-bad-exit=0 --wait=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
  "$deploy/plain/worker.sh" "$address" --memory-limit "$((SLURM_MEM_PER_CPU * ${SLURM_CPUS_PER_TASK:-1}))MiB" \
  >> "$log-workers.log" 2>&1 &

gridpp run --scheduler "$address" "$@" &
client=$!
trap 'kill "$client"; wait "$client"' TERM
wait "$client"
