# Build from the repository's root: docker build -f docker/Dockerfile -t umfast .
# The base is Debian or Ubuntu, and needs python3 (3.11 or later) with its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ARG PIP_ARGS=""
ENV NUMBA_CACHE_DIR=/opt/umfast/cache XDG_CACHE_HOME=/tmp/cache
COPY . /source
# Numba's cache depends on the sources' modification times, and an image keeps only whole seconds.
RUN python3 -m venv /opt/umfast \
    && /opt/umfast/bin/pip install --no-cache-dir --no-compile ${PIP_ARGS} /source \
    && /opt/umfast/bin/pip uninstall -y pip setuptools \
    && find /opt/umfast -type d -name tests -prune -exec rm -r {} + \
    && find /opt/umfast -name '*.py' -exec touch -d @1700000000 {} + \
    && cp /source/docker/entrypoint /source/docker/healthcheck /opt/umfast/bin/ \
    && PATH=/opt/umfast/bin:$PATH entrypoint python /source/docker/warm_up.py \
    && chmod -R a+rwX /opt/umfast/cache

FROM ${BASE}
COPY --from=build /opt/umfast /opt/umfast
# tini is the first process, and reaps the orphans that a solver leaves.
RUN apt-get update && apt-get install -y --no-install-recommends tini && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home umfast && install -d -o umfast /data
ENV PATH=/opt/umfast/bin:/usr/local/bin:/usr/bin:/bin NUMBA_CACHE_DIR=/opt/umfast/cache UMFAST_HOST=0.0.0.0
USER 10001
WORKDIR /data
EXPOSE 4242
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["healthcheck"]
ENTRYPOINT ["tini", "--", "entrypoint"]
CMD ["donut"]
