#!/bin/sh
# Makes a throw-away CA, and certificates for the broker and for the users in the ACL. In service, use your own CA.
set -eu
folder=${1:?usage: trial-certificates.sh NEW_FOLDER}

# The folder is private. The files in it are not, because each container reads its own as another user.
mkdir -m 700 "$folder"
cd "$folder"
umask 022

certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 90 "$@"
}

issue() {
    name=$1
    shift
    mkdir "$name"
    cp ca.crt "$name/"
    certificate -subj "/CN=$name" -keyout "$name/tls.key" -out "$name/tls.crt" -CA ca.crt -CAkey ca.key \
        -addext basicConstraints=critical,CA:FALSE "$@"
    chmod 644 "$name/tls.key"
}

certificate -subj "/CN=gridmend trial CA" -keyout ca.key -out ca.crt -addext keyUsage=critical,keyCertSign
issue mosquitto -addext extendedKeyUsage=serverAuth -addext subjectAltName=DNS:mosquitto,DNS:localhost,IP:127.0.0.1
for user in millbrook-agent millbrook-gateway millbrook-operator; do
    issue "$user" -addext extendedKeyUsage=clientAuth
done
