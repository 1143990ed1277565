FROM rust:1.95.0-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package spanferry

FROM debian:12.11-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /var/lib/spanferry spanferry
COPY --from=build /source/target/release/spanferry /usr/local/bin/spanferry
USER 10001
EXPOSE 4317 4318 9464 9465
ENTRYPOINT ["spanferry"]
