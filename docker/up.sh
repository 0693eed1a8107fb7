#!/bin/sh
# Creates the secrets, builds the image, migrates the database and starts the service. Safe to repeat.
set -eu
cd "$(dirname "$0")"

# Older ones do not know `subpath`, which keeps the Dask workers to the folder of tables.
# A build that calls itself "dev" sorts last, and passes.
require() { # NAME, the least version, the version found
    found=${3#v}
    if [ "$(printf '%s\n' "$2" "$found" | sort -V | head -n 1)" != "$2" ]; then
        echo "Sketchvault needs $1 $2 or later, and found ${found:-none that answers}." >&2
        exit 1
    fi
}
require "Docker Compose" 2.26 "$(docker compose version --short)"
require "Docker Engine" 26 "$(docker version --format '{{.Server.Version}}')"

./create-secrets.sh
docker compose build service
# No server may see the schema change under it, and a profile that was turned off must not live on.
docker compose --profile tls --profile dask stop proxy service worker scheduler
if ! docker compose up --detach --wait; then
    docker compose logs --tail 20 migrate service >&2
    exit 1
fi

cat <<END

Sketchvault is running at http://$(docker compose port service 8000)
Keep a copy of $PWD/secrets/master_key apart from your backups: none of them opens without it.
To create a key, in $PWD:
  docker compose exec service sketchvault keys create NAME --role custodian
END
