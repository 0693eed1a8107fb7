# Any Debian-like image whose python3 is 3.11 or later and has venv.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PATH=/opt/sketchvault/bin:$PATH
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/root/.cache/pip \
    python3 -m venv /opt/sketchvault \
    && /opt/sketchvault/bin/pip install --no-compile --only-binary :all: -c constraints.txt ".[dask]"
# The root is read-only when it runs, so bytecode and kernels are compiled now.
RUN install -m 0755 docker/healthcheck.py /opt/sketchvault/bin/healthcheck \
    && python3 -m compileall -q -j 0 -x /tests/ --invalidation-mode unchecked-hash /opt/sketchvault/lib \
    && python3 -c "from sketchvault.sketching.kernels import warm_up; warm_up()"

FROM ${BASE_IMAGE}
# A new named volume takes its owner and mode from the folder that it covers.
RUN groupadd --gid 10001 sketchvault \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /tmp --shell /usr/sbin/nologin sketchvault \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/sketchvault
COPY --from=build /opt/sketchvault /opt/sketchvault
# NUMBA_CACHE_DIR takes the kernels that are compiled again on a processor unlike the builder's.
# MALLOC_ARENA_MAX is what `serve` would set itself; here it holds for Dask's workers too.
ENV PATH=/opt/sketchvault/bin:$PATH \
    MALLOC_ARENA_MAX=2 \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1 \
    SKETCHVAULT_DATA_DIR=/var/lib/sketchvault
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=10s --start-period=120s CMD ["healthcheck", "8000", "/readyz"]
CMD ["sketchvault", "serve", "--host", "0.0.0.0", "--port", "8000"]
