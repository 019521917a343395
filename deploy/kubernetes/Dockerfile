# From the top of the repository:  docker build -f deploy/kubernetes/Dockerfile -t bartsobol .
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY engine /source/engine
COPY storage /source/storage
COPY workflows /source/workflows
RUN pip install --no-cache-dir "/source[cluster,s3,tables]" && rm -r /source

# Compiled code is specific to a processor, so each pod compiles for its own node.
ENV NUMBA_CACHE_DIR=/tmp
USER 10001
WORKDIR /tmp
CMD ["bartsobol", "--help"]
