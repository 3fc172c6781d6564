# Build from the repository's root: docker build -f docker/Dockerfile -t somnobench .
FROM python:3.11-slim-bookworm

ENV PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1

# LightGBM needs libgomp. Debian keeps only its current version, so that cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 somnobench \
    && install -d -o somnobench /storage /workspace

# torch's wheels carry CUDA, so the host needs only NVIDIA's driver and container toolkit.
# CUDA chooses the build: cu126, cu130 (the default), cu132 or cpu. TORCH_INDEX names a mirror of it.
ARG CUDA=""
ARG TORCH_INDEX=""
COPY constraints.txt /opt/constraints.txt
# hadolint ignore=DL3013
RUN index="${TORCH_INDEX:-${CUDA:+https://download.pytorch.org/whl/$CUDA}}" \
    && pip install ${index:+--index-url "$index"} "$(grep '^torch==' /opt/constraints.txt)${CUDA:++$CUDA}"

COPY . /opt/somnobench
RUN pip install -c /opt/constraints.txt "/opt/somnobench[cluster]" \
    && install /opt/somnobench/docker/entrypoint.sh /usr/local/bin/entrypoint.sh

USER 1000
WORKDIR /workspace
ENV SOMNOBENCH_WORKSPACE=/workspace NVIDIA_DRIVER_CAPABILITIES=compute,utility
# Google's Kubernetes mounts NVIDIA's driver here, and leaves it to the image to look.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=$PATH:/usr/local/nvidia/bin
# The image has no C compiler, which torch would need for the few kernels that it builds at run time.
ENV TORCH_DISABLE_NATIVE_JIT=1
ENTRYPOINT ["tini", "--", "entrypoint.sh"]
CMD ["somnobench", "--help"]
