# Any Debian-based image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY agent agent
# "[gpio]" for direction = "gpio".
ARG EXTRAS=""
RUN python3 -m venv /opt/flowmeter2mqtt \
    && /opt/flowmeter2mqtt/bin/pip install --no-cache-dir --only-binary :all: ".${EXTRAS}" \
    && /opt/flowmeter2mqtt/bin/pip uninstall --yes pip setuptools

FROM ${BASE}
# /etc/localtime goes because it is a link: the host's zone, mounted there, would replace the rules of UTC.
RUN if [ ! -d /usr/share/zoneinfo/Europe ]; then \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends tzdata \
        && apt-get clean \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && rm -f /etc/localtime \
    && groupadd --gid 10001 flowmeter2mqtt \
    && useradd --no-log-init --uid 10001 --gid 10001 --groups dialout --shell /usr/sbin/nologin flowmeter2mqtt \
    && install -d -m 750 -o 10001 -g 10001 /var/lib/flowmeter2mqtt
COPY --from=build /opt/flowmeter2mqtt /opt/flowmeter2mqtt
ENV PATH=/opt/flowmeter2mqtt/bin:$PATH \
    STATE_DIRECTORY=/var/lib/flowmeter2mqtt
USER 10001
VOLUME /var/lib/flowmeter2mqtt
# The page, if the configuration has [web].
EXPOSE 8080

# The heartbeat is touched every 10 s, so it lives in memory and not on the SD card.
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s --retries=2 \
    CMD find /dev/shm/heartbeat -newermt '45 seconds ago' | grep -q .
ENTRYPOINT ["flowmeter2mqtt"]
CMD ["run", "--heartbeat", "/dev/shm/heartbeat"]
