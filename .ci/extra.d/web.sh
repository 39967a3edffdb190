#!/bin/sh
# Validates the dashboards against Grafana's own schema, where a copy lies beside the checkout.
set -eu
schema=../shared/schemas/grafana-dashboard.json
if [ -f "$schema" ]; then
    .venv/bin/check-jsonschema --schemafile "$schema" deploy/grafana/dashboards/*.json
fi
