FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/lanekeeper /usr/local/bin/
USER 10001:10001
ENTRYPOINT ["lanekeeper"]
CMD ["serve"]
