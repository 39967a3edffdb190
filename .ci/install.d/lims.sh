#!/bin/sh
# PostgreSQL, for tests/lims, which start a server of their own on loopback.
set -eu
ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 && exit
# Or Debian would make and start a server for the whole machine.
mkdir -p /etc/postgresql-common/createcluster.d
echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/stirsense.conf
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends postgresql >/dev/null
