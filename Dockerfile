FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY benches benches
COPY config config
COPY src src
RUN cargo build --release --locked && strip target/release/gateway && mkdir state

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /build/target/release/gateway /usr/local/bin/gateway
COPY --from=build --chown=65532:65532 /build/state /var/lib/gateway
COPY deploy/container /etc/gateway
USER 65532:65532
VOLUME /var/lib/gateway
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=6s CMD ["/usr/local/bin/gateway", "health"]
ENTRYPOINT ["/usr/local/bin/gateway"]
CMD ["--config", "/etc/gateway/gateway.toml", "--state-dir", "/var/lib/gateway"]
