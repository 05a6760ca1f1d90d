ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
RUN python3 -m venv /opt/voxtract
WORKDIR /src
COPY requirements.lock .
RUN /opt/voxtract/bin/pip install --no-cache-dir --require-hashes -r requirements.lock
COPY . .
RUN /opt/voxtract/bin/pip install --no-cache-dir --no-deps .

FROM ${BASE}
COPY --from=build /opt/voxtract /opt/voxtract
COPY entrypoint.py /opt/entrypoint.py
# -I keeps the user's own Python packages out, as Singularity mounts their home.
ENTRYPOINT ["/opt/voxtract/bin/python", "-I", "/opt/entrypoint.py"]
