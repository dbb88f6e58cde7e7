# One image for the coordinator and the agents. From the repository's root:
#
#   cargo build --release --locked
#   docker build --file ops/Dockerfile --build-arg PACKAGES="python3 curl" --tag relux .
#
# BASE must have apt, and a C library as new as that of the host that built the binary.
ARG BASE=debian:stable-slim
FROM ${BASE}

# What your tests call.
ARG PACKAGES=""
RUN if [ -n "$PACKAGES" ]; then \
      apt-get update && apt-get install --yes --no-install-recommends $PACKAGES && rm -rf /var/lib/apt/lists/*; \
    fi \
 && useradd --uid 7440 --user-group --create-home relux \
 && install --directory --owner relux --group relux --mode 700 /var/lib/relux /run/relux

COPY target/release/relux /usr/local/bin/relux

# A number, so that Kubernetes can tell that it is not root.
USER 7440:7440
WORKDIR /home/relux
ENV RELUX_STATE=/var/lib/relux/state
EXPOSE 7440/udp 7440/tcp 7441/tcp
HEALTHCHECK --interval=5s --timeout=6s --start-period=20s CMD ["relux", "health"]
ENTRYPOINT ["relux"]
CMD ["coordinator"]
