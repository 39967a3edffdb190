FROM python:3.11.13-slim-bookworm AS base
ENV PATH=/opt/stirsense/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    STIRSENSE_CACHE_DIR=/opt/stirsense/cache \
    NUMBA_CPU_FEATURES=""

# Compiled code is kept under the CPU's name. Naming a level, and not the builder's own CPU, makes the same
# code valid on every machine of that level. x86-64-v3 needs AVX2; without it, build with CPU=x86-64-v2.
FROM base AS base-amd64
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU

FROM base AS base-arm64
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU

# hadolint ignore=DL3006
FROM base-$TARGETARCH AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY service service
COPY plant_sim plant_sim
RUN python -m venv /opt/stirsense/venv \
    && /opt/stirsense/venv/bin/pip install --no-cache-dir --constraint constraints.txt .
# The observers are compiled here, and the models of this file. Any other model compiles at the start.
ARG CONFIG=deploy/compose/stirsense.toml
COPY $CONFIG stirsense.toml
RUN python -c "import stirsense, stirsense.config; config = stirsense.config.load_config('stirsense.toml'); \
    [stirsense.Estimator.from_config(config, unit) for unit in config.units]"

# hadolint ignore=DL3006
FROM base-$TARGETARCH
COPY --from=build /opt/stirsense /opt/stirsense
RUN install -d -o 10001 -g 10001 /var/lib/stirsense
USER 10001:10001
WORKDIR /var/lib/stirsense
EXPOSE 8000 4841
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1:8000'); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["stirsense"]
CMD ["serve", "/etc/stirsense/stirsense.toml"]
