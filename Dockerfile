# Choose other base images with --build-arg.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /build
# The dependencies alone, in a layer that a change of our source leaves cached.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src state cache \
    && touch src/lib.rs \
    && echo 'fn main() {}' > src/main.rs \
    && cargo build --release --locked
COPY src src
RUN touch src/lib.rs src/main.rs && cargo build --release --locked

FROM ${RUNTIME_IMAGE}
COPY --from=build /build/target/release/wme-proxy /usr/local/bin/wme-proxy
# A new volume takes its owner from these folders.
COPY --from=build --chown=65532:65532 /build/state /var/lib/wme-proxy
COPY --from=build --chown=65532:65532 /build/cache /var/cache/wme-proxy
ENV WME_PROXY__SERVER__LISTEN=0.0.0.0:8080 \
    WME_PROXY__ADMIN__LISTEN=0.0.0.0:9090 \
    WME_PROXY__STATE__DIR=/var/lib/wme-proxy
# A proxy.toml mounted here is found by every command.
WORKDIR /etc/wme-proxy
USER 65532:65532
VOLUME /var/lib/wme-proxy
EXPOSE 8080 9090
HEALTHCHECK --interval=15s --timeout=6s --start-period=30s CMD ["/usr/local/bin/wme-proxy", "health"]
ENTRYPOINT ["/usr/local/bin/wme-proxy"]
CMD ["serve"]
