#!/bin/sh
# Usage: postgres.sh FOLDER PORT
# Makes a new database cluster in FOLDER, and serves it on loopback, in the foreground.
set -eu
folder=$1
port=$2

# Debian keeps the server's programs off the PATH, in a folder for each version.
initdb=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
programs=$(dirname "$initdb")

mkdir "$folder"
cd "$folder"

# PostgreSQL refuses to run as root. From here on, "$@" is what goes before each of its commands.
set --
if [ "$(id -u)" = 0 ]; then
  chmod o+x ..
  chown nobody .
  set -- setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups
fi

export LC_ALL=C
"$@" "$initdb" --pgdata=. --username=tester --auth=trust --encoding=UTF8 --no-sync >/dev/null
exec "$@" "$programs/postgres" -D . -h 127.0.0.1 -p "$port" \
  -c unix_socket_directories= -c dynamic_shared_memory_type=mmap -c fsync=off
