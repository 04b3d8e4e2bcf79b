# Any Debian-like base with python3 (3.11 or later) and its venv module will do.
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}

COPY pyproject.toml constraints.txt README.md /usr/src/subspan/
COPY common /usr/src/subspan/common
COPY coordinator /usr/src/subspan/coordinator
COPY source_node /usr/src/subspan/source_node
COPY cli /usr/src/subspan/cli
RUN python3 -m venv /opt/subspan \
    && /opt/subspan/bin/pip install --no-cache-dir --quiet \
        --constraint /usr/src/subspan/constraints.txt '/usr/src/subspan[dask,dp,netcdf,postgres,scans,statistics]'

# A new volume takes its owner from the folder that it is mounted on, so those folders must exist.
ARG MOUNTS="state"
RUN useradd --uid 10001 --user-group --create-home --home-dir /srv/subspan subspan \
    && cd /srv/subspan \
    && install --directory --owner subspan --group subspan ${MOUNTS}
USER 10001:10001
WORKDIR /srv/subspan
ENV PATH=/opt/subspan/bin:$PATH \
    HOME=/srv/subspan \
    NUMBA_CACHE_DIR=/srv/subspan/.cache/numba \
    SUBSPAN_HOST=0.0.0.0 \
    SUBSPAN_PORT=8000 \
    SUBSPAN_STATE=state

# This tries the whole install, and leaves the kernels compiled for every container.
RUN subspan demo && rm subspan-demo.png

EXPOSE 8000
# A coordinator is ready once it reaches its database, and a node once it has delivered.
# The check sends no secret, and a certificate would not name loopback, so none is verified.
HEALTHCHECK --interval=5s --timeout=10s --start-period=5m \
    CMD ["python", "-c", "import http.client as web, os, ssl, sys; place = '127.0.0.1:' + os.environ['SUBSPAN_PORT']; \
server = web.HTTPSConnection(place, context=ssl._create_unverified_context()) \
if os.getenv('SUBSPAN_TLS_CERTIFICATE') else web.HTTPConnection(place); \
server.request('GET', '/readyz'); sys.exit(server.getresponse().status != 200)"]
CMD ["subspan", "coordinator"]
