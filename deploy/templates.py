"""The text of a deployment's Compose file, Dockerfile and Mosquitto configuration."""

import json
import sys
from collections.abc import Iterable

from h2sync.wire.transport.framing import LARGEST_FRAME

from .accounts import user_of

# The newest Python for which all our dependencies have wheels. The image has no compiler.
_NEWEST_PYTHON = (3, 14)

_MOSQUITTO = """\
# Written by `h2sync deploy`. Start Mosquitto in this folder: the paths are relative.
listener {port}
certfile broker.crt
keyfile broker.key
allow_anonymous false
password_file passwords
acl_file acl
persistence false
set_tcp_nodelay true
max_queued_messages 20000
max_packet_size {largest}
"""

_CONTAINED = """\
# Stay who the container says. Under rootless Docker that is root, with no right to change.
user root
"""

_DOCKERFILE = """\
ARG PYTHON_IMAGE={python}
FROM ${{PYTHON_IMAGE}}

COPY constraints.txt {wheel} /usr/src/
# A new volume takes the mode of /state, and any user may be the one that writes to it.
RUN pip install --no-cache-dir -c /usr/src/constraints.txt /usr/src/{wheel} \\
    && mkdir -m 1777 /state

USER 10001:10001
ENTRYPOINT ["h2sync"]
"""

_COMPOSE = """\
# Written by `h2sync deploy`, which replaces it. Changes go in docker-compose.override.yml.

x-confined: &confined
  # The owner of the files that hold the secrets.
  user: "${{H2SYNC_RUN_AS:-{owner}}}"
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  # Only root gets this, with H2SYNC_RUN_AS=0:0, and needs it to read another owner's secrets.
  cap_add: [DAC_OVERRIDE]
  security_opt: ["no-new-privileges:true"]
  restart: on-failure:3

x-environment: &environment
  H2SYNC_BROKER: mqtts://broker:{port}
  H2SYNC_FALLBACK: ${{H2SYNC_FALLBACK:-}}
  # What the logs tell a user on the host.
  H2SYNC_PUBLISHED_BROKER: mqtts://localhost:${{H2SYNC_PORT:-{port}}}
  H2SYNC_PUBLISHED_CA: members/operator/ca.crt
  H2SYNC_PUBLISHED_DASHBOARD_PORT: ${{H2SYNC_DASHBOARD_PORT:-8765}}
  H2SYNC_NETWORK: {network}
  H2SYNC_PASSWORD_FILE: /member/password
  H2SYNC_CA: /member/ca.crt
  H2SYNC_HEALTH_FILE: /tmp/healthy

x-member: &member
  <<: *confined
  image: ${{H2SYNC_IMAGE:-h2sync-deployment:{tag}}}
  pull_policy: never
  # Members may start in any order, but the coordinator's service builds the image for all.
  depends_on: [coordinator]
  healthcheck:
    # A member that is connected and running makes the file again within a second.
    test: [CMD, rm, /tmp/healthy]
    interval: 5s
    start_period: 60s

volumes:
  # An unfinished run, from which the next start goes on. `down --volumes` gives it up.
  state:

services:
  broker:
    <<: *confined
    image: ${{MOSQUITTO_IMAGE:-eclipse-mosquitto:2.0}}
    # Unless this is named, Docker takes the SIGHUP of a reload for a stop, and ends restarts.
    stop_signal: SIGTERM
    working_dir: /mosquitto/config
    command: [mosquitto, -c, container.conf]
    volumes: ["./broker:/mosquitto/config:ro"]
    ports: ["{address}${{H2SYNC_PORT:-{port}}}:{port}"]
    environment:
      # Where mosquitto_sub finds its password.
      XDG_CONFIG_HOME: /mosquitto/config
    healthcheck:
      test: [CMD, mosquitto_sub, -h, localhost, -p, "{port}", --cafile, ca.crt, -t, health, -E]
      interval: 10s
      timeout: 5s

  coordinator:
    <<: *member
    build:
      context: image
      args:
        PYTHON_IMAGE: ${{PYTHON_IMAGE:-{python}}}
    depends_on: [broker]
    # A restart after a failed run would hide the failure behind a new run.
    restart: "no"
    command: [coordinator, /member/scenario.json, --state, /state]
    environment: {{<<: *environment, H2SYNC_USERNAME: coordinator}}
    volumes: ["./members/coordinator:/member:ro", "state:/state"]

  dashboard:
    <<: *member
    command: dashboard --host 0.0.0.0 --port 8765 --token-file /member/dashboard-token
    environment: {{<<: *environment, H2SYNC_USERNAME: operator}}
    volumes: ["./members/operator:/member:ro"]
    ports: ["127.0.0.1:${{H2SYNC_DASHBOARD_PORT:-8765}}:8765"]
"""

_AGENT = """
  {user}:
    <<: *member
    command: [agent, "--", {agent}]
    environment: {{<<: *environment, H2SYNC_USERNAME: {user}}}
    volumes: ["./members/{user}:/member:ro"]
"""

_WORLD = """
  world:
    <<: *member
    command: [world, /member/scenario.json]
    environment: {<<: *environment, H2SYNC_USERNAME: world}
    volumes: ["./members/world:/member:ro"]
"""


def mosquitto_file(port: int, *, contained: bool = False) -> str:
    """A broker that speaks TLS alone, and only to known users."""
    return _MOSQUITTO.format(port=port, largest=LARGEST_FRAME) + _CONTAINED * contained


def dockerfile(wheel: str) -> str:
    """An image with h2sync installed from the file `wheel` beside it."""
    return _DOCKERFILE.format(python=_python_image(), wheel=wheel)


def compose_file(
    network: str,
    agents: Iterable[str],
    port: int,
    owner: tuple[int, int],
    tag: str,
    *,
    public: bool,
    world: bool = False,
) -> str:
    """The broker, the coordinator, the dashboard and `agents`, each with its own secrets only."""
    head = _COMPOSE.format(
        network=_literal(network),
        port=port,
        address="" if public else "127.0.0.1:",
        owner=f"{owner[0]}:{owner[1]}",
        python=_python_image(),
        tag=tag,
    )
    services = (_AGENT.format(user=user_of("agent", name), agent=_literal(name)) for name in agents)
    return head + "".join(services) + _WORLD * world


def _python_image() -> str:
    """Our own version where that can be, since the image gets the versions installed here."""
    return "python:{}.{}-slim".format(*min(sys.version_info[:2], _NEWEST_PYTHON))


def _literal(text: str) -> str:
    """`text` such that neither YAML nor Compose's variables read anything into it."""
    return json.dumps(text.replace("$", "$$"), ensure_ascii=False)
