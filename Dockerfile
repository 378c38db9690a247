FROM docker.io/library/rust:1.95 AS build
WORKDIR /src
COPY . .
# Naming the target keeps the flag away from procedural macros, which cannot be linked statically.
RUN target=$(rustc --print host-tuple) \
 && RUSTFLAGS='-C target-feature=+crt-static -C strip=symbols' \
    cargo build --release --locked --target "$target" --package covey --package covey-operator \
 && mv "target/$target/release/covey" "target/$target/release/covey-operator" /

# `--build-context binaries=FOLDER` puts binaries that were built elsewhere in place of this stage.
FROM scratch AS binaries
COPY --from=build /covey /covey-operator /
# For OTLP receivers behind https.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/

FROM scratch
COPY --from=binaries / /
USER 65532:65532
ENTRYPOINT ["/covey"]
CMD ["serve"]
