# shellcheck shell=bash
# Source this wherever a scheduler, worker or client starts: TLS only, and one BLAS thread.
GRIDPP_CERTIFICATES=$(realpath -m "${GRIDPP_CERTIFICATES:-$HOME/.config/gridpp/certificates}")
if [ ! -r "$GRIDPP_CERTIFICATES/key.pem" ]; then
  echo "error: cannot read $GRIDPP_CERTIFICATES/key.pem. Run make-certificates.sh, or set GRIDPP_CERTIFICATES." >&2
  return 2
fi
export GRIDPP_CERTIFICATES
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$GRIDPP_CERTIFICATES/ca.pem
export DASK_DISTRIBUTED__COMM__TLS__{SCHEDULER,WORKER,CLIENT}__CERT="$GRIDPP_CERTIFICATES/cert.pem"
export DASK_DISTRIBUTED__COMM__TLS__{SCHEDULER,WORKER,CLIENT}__KEY="$GRIDPP_CERTIFICATES/key.pem"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Under Dask's own setting, glibc hands every array back to the system, and page faults slow fits and forecasts.
export MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432
