# Build from the top of the checkout:  docker build -f docker/Dockerfile -t gpfem .
# The base is any Debian 12 or newer for x86_64 whose python3 is 3.12 or newer, with its headers.
ARG BASE=python:3.12-slim-bookworm
# "yes" adds VTK and OSMesa, which only isosurface.png needs.
ARG ISOSURFACE=no

FROM ${BASE} AS system
ARG ISOSURFACE
# gcc compiles the forms at run time, and OSMesa draws without a display.
RUN case "$ISOSURFACE" in \
        yes) opengl=libosmesa6 ;; \
        no) opengl= ;; \
        *) echo "ISOSURFACE must be yes or no" >&2; exit 1 ;; \
    esac \
    && apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev $opengl \
    && rm -rf /var/lib/apt/lists/* /usr/bin/*lto-dump* \
    && useradd --uid 1000 --create-home gpfem \
    && install -d -m 1777 /results

FROM system AS build
ARG ISOSURFACE
COPY . /src
# Only the packages with many symbols are stripped: strip can break a library that a wheel bundles.
RUN python3 -m venv /opt/gpfem \
    && /opt/gpfem/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && if [ "$ISOSURFACE" = no ]; then /opt/gpfem/bin/pip uninstall --yes vtk; fi \
    && /opt/gpfem/bin/pip uninstall --yes pip \
    && cd /opt/gpfem/lib/python3*/site-packages \
    && find . -type d -name tests -prune -exec rm -r {} + \
    && find . -regextype egrep -regex '\./(fontTools|petsc4py|slepc4py|vtkmodules)/.*\.so' \
        -exec strip --strip-unneeded {} +

FROM system
COPY --from=build /opt/gpfem /opt/gpfem
COPY docker/entrypoint /usr/local/bin/entrypoint

ENV PATH=/opt/gpfem/bin:${PATH} \
    VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow
USER gpfem
WORKDIR /results
ENTRYPOINT ["/usr/local/bin/entrypoint"]
CMD ["gpfem", "--help"]
