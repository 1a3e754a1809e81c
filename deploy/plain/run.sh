#!/usr/bin/env bash
# Usage: run.sh JOB.toml [OPTION OF gridpp run]...
# The client, with its certificate. The scheduler is in --scheduler or DASK_SCHEDULER_ADDRESS.
set -euo pipefail
source "$(dirname "$0")/../environment.sh"
exec gridpp run "$@"
