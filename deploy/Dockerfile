# From the top of a clone: docker build -f deploy/Dockerfile -t rtrs-gateway .
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/rtrs-gateway \
    && /opt/rtrs-gateway/bin/pip install --no-cache-dir '.[cluster]'

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin rtrs \
    && install -d -o rtrs -g rtrs -m 0750 /site
COPY --from=build /opt/rtrs-gateway /opt/rtrs-gateway
ENV PATH=/opt/rtrs-gateway/bin:$PATH
USER 10001:10001
VOLUME /site
EXPOSE 7001 7443 8883
# A standby is healthy too. Traffic should follow /readyz.
HEALTHCHECK --interval=30s --timeout=20s --start-period=60s CMD ["rtrs-gateway", "status", "/site"]
ENTRYPOINT ["rtrs-gateway"]
CMD ["serve", "/site", "--set", "listen.host=0.0.0.0"]
