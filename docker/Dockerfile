# Build from the project's root: docker build -f docker/Dockerfile -t dolfinx-fosls .
# Any x86-64 Debian or Ubuntu with Python 3.12 or newer serves as the base.
ARG BASE_IMAGE=debian:trixie-slim
FROM ${BASE_IMAGE}

# Forms are compiled when a problem is solved, so the compiler and the headers stay.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv \
    && useradd --non-unique --uid 1000 --home-dir /home/fosls fosls \
    && install -d -m 1777 /home/fosls /data
ENV PATH=/opt/venv/bin:${PATH}

# PyTorch's index of CPU builds, which are several gigabytes smaller than the default with CUDA.
ARG TORCH_INDEX_URL
# The path of a mounted CA bundle, for networks that inspect TLS. pip reads it itself.
ARG PIP_CERT
COPY constraints.txt /opt/fosls/
RUN pip install --no-cache-dir --constraint /opt/fosls/constraints.txt \
        ${TORCH_INDEX_URL:+--index-url "${TORCH_INDEX_URL}"} torch

COPY . /opt/fosls
RUN pip install --no-cache-dir --constraint /opt/fosls/constraints.txt "/opt/fosls[fem,onnx,test]" \
    && rm -rf /opt/fosls/build /opt/fosls/*.egg-info \
    && chmod -R a+rX /opt/fosls

# HOME holds the compiled forms, and stays writable under `docker run --user`.
ENV HOME=/home/fosls
USER fosls
WORKDIR /data
CMD ["fosls", "--help"]
