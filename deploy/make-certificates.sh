#!/usr/bin/env bash
# Usage: make-certificates.sh [FOLDER [DAYS]]
# Makes an authority and one certificate for the scheduler, workers and clients: Dask gives them all the same rights.
set -euo pipefail
folder=${1:-${GRIDPP_CERTIFICATES:-$HOME/.config/gridpp/certificates}}
days=${2:-365}

for name in ca.pem cert.pem key.pem; do
  if [ -e "$folder/$name" ]; then
    echo "error: $folder/$name exists, and a cluster may be using it. Remove it, or name another folder." >&2
    exit 2
  fi
done
umask 077
mkdir -p "$folder"
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT # with the authority's key, so that nobody can sign another certificate

cat > "$scratch/openssl.cnf" <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END
for key in "$scratch/ca.key" "$folder/key.pem"; do
  openssl ecparam -name prime256v1 -genkey -noout -out "$key"
done
openssl req -config "$scratch/openssl.cnf" -new -x509 -extensions authority -subj "/CN=gridpp authority" \
  -days "$days" -key "$scratch/ca.key" -out "$folder/ca.pem"
openssl req -config "$scratch/openssl.cnf" -new -subj "/CN=gridpp" -key "$folder/key.pem" -out "$scratch/request"
openssl x509 -req -in "$scratch/request" -extfile "$scratch/openssl.cnf" -extensions member -set_serial 1 \
  -days "$days" -CA "$folder/ca.pem" -CAkey "$scratch/ca.key" -out "$folder/cert.pem"
echo "Wrote ca.pem, cert.pem and key.pem to $folder. Whoever can read key.pem can run code on the cluster."
