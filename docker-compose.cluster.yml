# Adds PostgreSQL and Dask: `docker compose -f docker-compose.yml -f docker-compose.cluster.yml up`.
# Whoever reaches Dask can run code there, so only the coordinator joins its network.

x-subspan: &subspan
  image: subspan:local
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [backend]

services:
  # Makes the database's password once, in the forms that the server and its client read.
  password:
    <<: *subspan
    command:
      - sh
      - -ec
      - |
        umask 077
        test -s database/password || python -c 'import secrets; print(secrets.token_hex(32))' > database/password
        echo "*:*:*:coordinator:$$(cat database/password)" > database/pgpass
    volumes: ["database:/srv/subspan/database"]
    healthcheck: {disable: true}
    depends_on:
      secrets: {condition: service_completed_successfully}

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: coordinator
      POSTGRES_PASSWORD_FILE: /run/database/password
    volumes: ["postgres:/var/lib/postgresql/data", "database:/run/database:ro"]
    networks: [backend]
    healthcheck:
      # Over TCP, which the image's first, temporary server does not open.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, coordinator]
      interval: 2s
      start_period: 2m
    depends_on:
      password: {condition: service_completed_successfully}

  scheduler:
    <<: *subspan
    command:
      - sh
      - -ec
      - exec dask scheduler --host $$SUBSPAN_HOST --port $$SUBSPAN_PORT --no-dashboard --dashboard-address 127.0.0.1:0
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import os, socket; socket.create_connection(('127.0.0.1', os.environ['SUBSPAN_PORT']))
      interval: 5s
      start_period: 2m
    depends_on:
      secrets: {condition: service_completed_successfully}

  worker:
    <<: *subspan
    command: [dask, worker, --nworkers, "2", --nthreads, "1", --no-dashboard]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8000
    healthcheck: {disable: true}
    depends_on:
      scheduler: {condition: service_healthy}

  coordinator:
    environment:
      SUBSPAN_DATABASE_URL: postgresql://coordinator@postgres:5432/coordinator
      PGPASSFILE: database/pgpass
      SUBSPAN_SCHEDULER: tcp://scheduler:8000
    volumes: ["database:/srv/subspan/database:ro"]
    networks: [default, backend]
    depends_on:
      postgres: {condition: service_healthy}
      worker: {condition: service_started}

networks:
  backend: {internal: true}

volumes:
  database:
  postgres:
