# From the repository's root: docker build -f deploy/Dockerfile -t xgridpp:0.1.0 .
FROM python:3.11-slim-bookworm

# PyTensor compiles C++ for --method nuts. Debian keeps only the newest version of a package, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /opt/gridpp/
COPY gridpp /opt/gridpp/gridpp
RUN pip install --no-cache-dir "/opt/gridpp[grib]"
COPY deploy /opt/gridpp/deploy

# Any user id can run this, so the caches of numba, PyTensor and Matplotlib go to /tmp.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba USER=gridpp PYTHONUNBUFFERED=1 GRIDPP_CERTIFICATES=/certificates
USER 1000:1000
WORKDIR /data
CMD ["gridpp", "--help"]
