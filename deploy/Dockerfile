# From the project's root: docker build -f deploy/Dockerfile -t harmd .
FROM python:3.12.11-slim-bookworm AS base

FROM base AS build
RUN pip install --no-cache-dir uv==0.13.15
ENV UV_PROJECT_ENVIRONMENT=/opt/harmd UV_PYTHON_DOWNLOADS=never UV_COMPILE_BYTECODE=1 UV_NO_CACHE=1
WORKDIR /src
COPY pyproject.toml uv.lock ./
RUN uv sync --frozen --no-dev --extra iec61850 --no-install-project
COPY README.md ./
COPY harmd harmd
RUN uv sync --frozen --no-dev --extra iec61850 --no-editable

FROM base
RUN groupadd --gid 10001 harmd \
    && useradd --uid 10001 --gid harmd --home-dir /var/lib/harmd --shell /usr/sbin/nologin harmd \
    && install -d -o harmd -g harmd -m 750 /var/lib/harmd
COPY --from=build /opt/harmd /opt/harmd
ENV PATH=/opt/harmd/bin:$PATH HARMD_STATE_DIR=/var/lib/harmd
USER 10001:10001
WORKDIR /var/lib/harmd
VOLUME /var/lib/harmd
EXPOSE 8430
# It asks only for an answer: a restart cures no silent meter.
HEALTHCHECK --interval=30s --timeout=15s --start-period=2m \
    CMD ["python", "-c", "import http.client, os; page = http.client.HTTPConnection('127.0.0.1', int(os.getenv('HARMD_WEB__PORT', 8430))); page.request('GET', '/healthz'); raise SystemExit(page.getresponse().status != 200)"]
ENTRYPOINT ["harmd"]
CMD ["run", "--config", "/etc/harmd/site.toml"]
