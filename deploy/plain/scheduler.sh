#!/usr/bin/env bash
# Usage: scheduler.sh HOST [OPTION OF dask scheduler]...
# Listens at tls://HOST:8786. The dashboard asks for no certificate, so it stays on loopback.
set -euo pipefail
host=${1:?Give the name or address by which workers reach this host.}
source "$(dirname "$0")/../environment.sh"
exec dask scheduler --protocol tls --host "$host" --port 8786 --dashboard-address 127.0.0.1:8787 "${@:2}"
