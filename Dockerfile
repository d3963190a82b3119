ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

ENV PATH=/opt/feedermarket/bin:$PATH NUMBA_CACHE_DIR=/var/cache/feedermarket PYTHONUNBUFFERED=1
WORKDIR /source

# Dependencies first, so that a change to the code rebuilds little. A base image may bring wheels of its own, and
# name them in pip's environment variables.
COPY pyproject.toml constraints.txt ./
RUN python -m venv /opt/feedermarket \
    && python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > needs.txt \
    && pip install --no-cache-dir --constraint constraints.txt --requirement needs.txt

COPY README.md LICENSE ./
COPY shared shared
COPY services services
COPY simulator simulator
RUN pip install --no-cache-dir --no-deps . \
    && useradd --uid 1000 --create-home feedermarket \
    && install -d -o feedermarket /var/cache/feedermarket /broker /state

USER feedermarket
WORKDIR /home/feedermarket
RUN python -c "from feedermarket_core.market.clearing import compile_solvers; compile_solvers()"
ENTRYPOINT ["feedermarket"]
