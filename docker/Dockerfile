# Build from the top of the checkout:  docker build -f docker/Dockerfile -t gpfem .
# The base is any Debian 12 or newer for x86_64 whose python3 is 3.12 or newer, with its headers.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
COPY . /src
RUN python3 -m venv /opt/gpfem \
    && /opt/gpfem/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM ${BASE}
# gcc compiles the forms at run time, and OSMesa draws 3D pictures without a display.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev libosmesa6 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home gpfem \
    && install -d -m 1777 /results
COPY --from=build /opt/gpfem /opt/gpfem
COPY docker/entrypoint /usr/local/bin/entrypoint

ENV PATH=/opt/gpfem/bin:${PATH} \
    VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow
USER gpfem
WORKDIR /results
ENTRYPOINT ["/usr/local/bin/entrypoint"]
CMD ["gpfem", "--help"]
