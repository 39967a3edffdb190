#!/bin/sh
# node-opcua, for tests/opcua/node_opcua. No lock file: it would record where the packages came from.
set -eu
command -v npm >/dev/null || { apt-get update -q && apt-get install -qy nodejs npm; }
cd tests/opcua/node_opcua
npm ls --depth=0 >/dev/null 2>&1 || npm install --ignore-scripts --no-package-lock --no-audit --no-fund
