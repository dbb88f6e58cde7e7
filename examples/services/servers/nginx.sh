#!/bin/sh
# Usage: nginx.sh FOLDER PORT
# Serves the files in FOLDER/site on loopback, in the foreground, and logs to the terminal.
set -eu
folder=$1
port=$2

mkdir -p "$folder/site"
cd "$folder"

# Under root the workers would become `nobody`, who cannot read the test's private folder.
user=
if [ "$(id -u)" = 0 ]; then
  user='user root;'
fi

cat >nginx.conf <<END
$user
daemon off;
pid nginx.pid;
error_log stderr notice;
events {}
http {
  access_log /dev/stdout;
  client_body_temp_path temp;
  fastcgi_temp_path temp;
  proxy_temp_path temp;
  scgi_temp_path temp;
  uwsgi_temp_path temp;
  server {
    listen 127.0.0.1:$port;
    root site;
    location = /old { return 301 /new; }
  }
}
END

PATH=$PATH:/usr/sbin
exec nginx -p "$folder/" -c nginx.conf
