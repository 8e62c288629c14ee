# From the repository's root: docker build --file deploy/docker/Dockerfile --tag postern .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --profile dist --features full --path . --root /built

FROM debian:bookworm-slim
# The system's authorities vouch for upstreams, key servers and the ACME directory.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install --directory --owner=65532 --group=65532 --mode=0700 /var/lib/postern
COPY --from=build /built/bin/postern /usr/local/bin/postern

# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV POSTERN_CONFIG=/etc/postern/gateway.toml
VOLUME /var/lib/postern
EXPOSE 8080 8081
HEALTHCHECK --start-period=5m CMD ["postern", "status"]
ENTRYPOINT ["postern"]
CMD ["serve"]
