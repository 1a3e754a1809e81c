"""Run a job file on workers that are SLURM jobs of their own, submitted by dask-jobqueue.

    source deploy/environment.sh
    python deploy/slurm/jobqueue.py job.toml --workers 100

The scheduler and the client run here. Queue, account and interface come from Dask's configuration (jobqueue.slurm).
"""

import argparse
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

RESUBMIT_SECONDS = 15


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", type=Path)
    parser.add_argument("--workers", type=int, default=16, help="SLURM jobs of one core each")
    parser.add_argument("--memory", default="2GB", help="of a worker")
    parser.add_argument("--walltime", default="04:00:00", help="of a worker; one that ends is replaced")
    parser.add_argument("--host", default=socket.gethostname(), help="by which the nodes reach this host")
    parser.add_argument("--overwrite", action="store_true", help="as in gridpp run")
    options = parser.parse_args()
    security = Security()
    if not security.tls_scheduler_cert:
        parser.error("there is no certificate. Run deploy/make-certificates.sh, and source deploy/environment.sh.")

    with SLURMCluster(
        job_name="gridpp",
        cores=1,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        log_directory="gridpp-logs",
        security=security,
        protocol="tls://",
        # Dashboards ask for no certificate, so they stay on loopback.
        scheduler_options={"host": options.host, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        command = [Path(sys.executable).with_name("gridpp"), "run", options.job, "--scheduler"]
        with subprocess.Popen([*command, cluster.scheduler_address, *["--overwrite"] * options.overwrite]) as client:
            signal.signal(signal.SIGTERM, lambda *_: client.terminate())
            while client.returncode is None:
                cluster.scale(options.workers)  # also replaces workers that have ended
                with suppress(subprocess.TimeoutExpired):
                    client.wait(RESUBMIT_SECONDS)
    return client.returncode


if __name__ == "__main__":
    sys.exit(main())
