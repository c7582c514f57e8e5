#!/bin/sh
# install.sh dependencies|nearload: fills the image's venv. The Dockerfile runs the two steps as separate layers, so
# that a change of source does not install the dependencies again.
set -eu

cd /supplies
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
# Wheels from deploy/wheels take the place of a package index.
if ls ./*.whl >/dev/null 2>&1; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS=/supplies
fi

# pip stays in a venv of its own, which the final image leaves behind.
install() {
    /opt/pip/bin/pip --python /opt/nearload/bin/python install --quiet "$@"
}

case $1 in
dependencies)
    python3 -m venv /opt/pip
    python3 -m venv --without-pip /opt/nearload
    python3 - >requirements.txt <<'END'
import os, tomllib
left_out = () if os.environ["SOLVERS"] == "yes" else ("scipy", "clarabel")
with open("pyproject.toml", "rb") as file:
    print(*(line for line in tomllib.load(file)["project"]["dependencies"] if not line.startswith(left_out)), sep="\n")
END
    install --no-compile --requirement requirements.txt
    # The dependencies' tests, C sources and type stubs only make the image larger.
    find /opt/nearload/lib -type d -name tests -prune -exec rm -rf {} +
    find /opt/nearload/lib -type f \( -name '*.c' -o -name '*.pyx' -o -name '*.pyi' \) -delete
    ;;
nearload)
    install --no-deps /src
    cp /src/deploy/image/healthcheck /opt/nearload/bin/
    # The container's user cannot write bytecode, so compile now what the commands import.
    PYTHONDONTWRITEBYTECODE= /opt/nearload/bin/python -Ic \
        'import nearload.cli.app, nearload.cli.run, nearload.cli.backend, nearload.lab.compose_cluster, node.dataplane.builtin'
    ;;
esac
