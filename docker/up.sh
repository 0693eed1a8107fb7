#!/bin/sh
# Creates the secrets, builds the image, migrates the database and starts the service. Safe to repeat.
set -eu
cd "$(dirname "$0")"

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
