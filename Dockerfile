# BASE is any image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}

ENV PATH=/opt/venv/bin:$PATH
WORKDIR /opt/shapcircuits
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY datasets datasets
COPY shapcircuits shapcircuits
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir -c constraints.txt ".[all]" \
    && rm -r shapcircuits datasets \
    && useradd --create-home --uid 1000 user \
    && install -d -o user /opt/shapcircuits/results
COPY experiments experiments
COPY benchmarks benchmarks

# The caches lie in /tmp so that the image also runs under `--user`, with an id that has no home.
ENV SHAPCIRCUITS_DATA=/data NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib KERAS_HOME=/tmp/keras
USER user
CMD ["shapcircuits", "demo"]
