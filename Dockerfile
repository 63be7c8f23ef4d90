# Any image that has Python 3.11 or later with its venv module, a POSIX shell and glibc.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PATH=/opt/tdserve/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

# The dependencies come first, so that an edit to the source does not fetch them again.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/tdserve \
    && python -c "import tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], *project['optional-dependencies']['files'], sep='\n')" \
        > requirements.txt \
    && pip install --no-cache-dir --only-binary :all: -c constraints.txt -r requirements.txt

COPY . .
RUN PIP_CONSTRAINT=constraints.txt pip wheel --no-cache-dir --no-deps --wheel-dir /wheel . \
    && pip install --no-cache-dir --no-deps /wheel/*.whl

# The folder is named after what was compiled, so that no other build takes these kernels for its own.
RUN cat constraints.txt /wheel/*.whl > /wheel/contents \
    && digest=$(sha256sum /wheel/contents) \
    && NUMBA_CACHE_DIR="/opt/tdserve/kernels/$(printf %.16s "$digest")" \
        python -c "from tdserve.sessions.warmup import warm_up; warm_up()" \
    && install -m 755 deploy/entrypoint.sh /opt/tdserve/bin/entrypoint \
    && chmod -R a+rX /opt/tdserve/kernels

FROM ${BASE_IMAGE}
COPY --from=build /opt/tdserve /opt/tdserve
RUN install -d -o 10001 -g 0 -m 770 /data
ENV PATH=/opt/tdserve/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    TDSERVE_HOST=0.0.0.0 \
    TDSERVE_DATABASE=/data/tdserve.db
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000

# The start period allows for compiling the kernels on a processor unlike the builder's.
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["python", "-IS", "-c", \
    "import http.client, os; \
port = os.getenv('TDSERVE_PORT', ''); \
c = http.client.HTTPConnection('127.0.0.1', int(port) if port.isdigit() else 8000); \
c.request('GET', '/readyz'); \
raise SystemExit(c.getresponse().status != 200)"]

ENTRYPOINT ["entrypoint"]
CMD ["serve"]
