# A trial on one machine: the demo feeders, simulated, behind a broker with TLS and an ACL. See docs/deployment.md.
name: gridmend

x-gridmend: &gridmend
  build: ..
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on: [mosquitto]

x-bus: &bus
  GRIDMEND_BROKER: mqtts://mosquitto:8883
  GRIDMEND_CA_FILE: /etc/gridmend/tls/ca.crt
  GRIDMEND_CERT_FILE: /etc/gridmend/tls/tls.crt
  GRIDMEND_KEY_FILE: /etc/gridmend/tls/tls.key

services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    ports: ["127.0.0.1:8883:8883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - ./certs/mosquitto:/mosquitto/certs:ro
      - broker:/mosquitto/data

  agent:
    <<: *gridmend
    command: [run]
    environment: *bus
    stop_grace_period: 75s  # it finishes a transfer first, for up to 60 s
    ports: ["127.0.0.1:9102:9102"]
    volumes:
      - ../feeders/demo:/etc/gridmend/site:ro
      - ./certs/millbrook-agent:/etc/gridmend/tls:ro
      - state:/var/lib/gridmend

  # Whichever of the two is up first is active, and the other stands by.
  agent-2:
    <<: *gridmend
    command: [run]
    environment: *bus
    stop_grace_period: 75s
    ports: ["127.0.0.1:9103:9102"]
    volumes:
      - ../feeders/demo:/etc/gridmend/site:ro
      - ./certs/millbrook-agent:/etc/gridmend/tls:ro
      - state-2:/var/lib/gridmend

  simulator:
    <<: *gridmend
    command: [simulate]
    environment:
      <<: *bus
      GRIDMEND_FAULT: line.mill_road
      GRIDMEND_AFTER_S: "20"
    healthcheck: { disable: true }  # the image's check is for the agent
    volumes:
      - ../feeders/demo:/etc/gridmend/site:ro
      - ./certs/millbrook-gateway:/etc/gridmend/tls:ro

  console:
    <<: *gridmend
    command: [console]
    environment:
      <<: *bus
      GRIDMEND_LISTEN: 0.0.0.0:8080
      GRIDMEND_HISTORY: /var/lib/gridmend/console.sqlite
    healthcheck: { disable: true }
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ../feeders/demo:/etc/gridmend/site:ro
      - ./certs/millbrook-operator:/etc/gridmend/tls:ro
      - console:/var/lib/gridmend

volumes:
  broker:
  console:
  state:
  state-2:
