# nearload's image. It runs the daemon as an unprivileged user, on the config at /etc/nearload/nearload.toml.

# The base may be any image with Python 3.11 or later and its venv module.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# "yes" adds SciPy and Clarabel, which the daemon never loads.
ARG SOLVERS=no
COPY deploy/image/install.sh pyproject.toml deploy/wheels /supplies/
RUN sh /supplies/install.sh dependencies
COPY . /src
RUN sh /supplies/install.sh nearload

FROM ${BASE_IMAGE}
RUN groupadd --gid 10001 nearload \
    && useradd --uid 10001 --gid nearload --no-create-home --no-log-init --shell /usr/sbin/nologin nearload \
    && install -d -o nearload -g nearload /etc/nearload /var/lib/nearload
COPY --from=build /opt/nearload /opt/nearload
ENV PATH=/opt/nearload/bin:$PATH OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
USER 10001:10001
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["healthcheck", "9090", "/healthz"]
ENTRYPOINT ["nearload"]
CMD ["run", "--config", "/etc/nearload/nearload.toml"]
