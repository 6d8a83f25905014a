# The same file builds for amd64 and arm64: every dependency has a wheel for both.
FROM python:3.11-slim-bookworm AS build
WORKDIR /usr/src/gridmend
COPY deploy/requirements.txt ./
RUN python -m venv /opt/gridmend \
 && /opt/gridmend/bin/pip install --no-cache-dir --only-binary :all: --no-deps -r requirements.txt
COPY pyproject.toml README.md ./
COPY feeders feeders
COPY agent agent
RUN /opt/gridmend/bin/pip install --no-cache-dir --no-deps . \
 && /opt/gridmend/bin/pip check

FROM python:3.11-slim-bookworm
COPY --from=build /opt/gridmend /opt/gridmend
RUN mkdir -p /var/lib/gridmend \
 && chown 10001:10001 /var/lib/gridmend
ENV PATH=/opt/gridmend/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    GRIDMEND_SITE=/etc/gridmend/site/site.toml \
    GRIDMEND_STATE_DIR=/var/lib/gridmend \
    GRIDMEND_HTTP=0.0.0.0:9102
USER 10001:10001
# The one place that must be writable. Scratch files also fall back to it where /tmp is read-only.
WORKDIR /var/lib/gridmend
VOLUME /var/lib/gridmend
EXPOSE 9102
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-I", "-c", "import os, http.client as h; c = h.HTTPConnection('127.0.0.1', int(os.environ['GRIDMEND_HTTP'].split(':')[-1])); c.request('GET', '/livez'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["gridmend"]
CMD ["run"]
