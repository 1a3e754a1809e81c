#!/usr/bin/env bash
# Usage: worker.sh tls://HOST:8786 [OPTION OF dask worker]...
# One single-threaded worker, or with --nworkers N several. Each has a nanny that restarts it.
# Its TLS port is open on all interfaces, unless --host or --interface names one.
set -euo pipefail
scheduler=${1:?Give the address of the scheduler, such as tls://HOST:8786.}
source "$(dirname "$0")/../environment.sh"
exec dask worker "$scheduler" --protocol tls --nthreads 1 --memory-limit 2GB --death-timeout 120 \
  --no-dashboard --dashboard-address 127.0.0.1:0 "${@:2}"
