# docker compose -f config/compose.yaml up -d --build
# docs/service.md has the steps before that.
name: flowmeter2mqtt

services:
  flowmeter2mqtt:
    build: ..
    restart: unless-stopped
    # So that "localhost" is the host's broker, the page needs no port mapping, and the port lock is shared with the
    # host's commands.
    network_mode: host
    devices:
      # One line for each port in config.toml.
      - /dev/serial0:/dev/serial0
    group_add:
      # The host's group for those devices: dialout on Raspberry Pi OS.
      - "20"
    volumes:
      - /etc/flowmeter2mqtt:/etc/flowmeter2mqtt:ro
      # The meters' clocks are taken to be in the host's zone, unless config.toml names one.
      - /etc/localtime:/etc/localtime:ro
      - state:/var/lib/flowmeter2mqtt
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      # Unlike the default driver, it rotates its files.
      driver: local

volumes:
  state:
