# Build from the repository's root, in one of two ways:
#
#   docker build -f deploy/Dockerfile -t millman .
#   cp "$(scripts/build-static)" deploy/prebuilt/ && docker build -f deploy/Dockerfile --target prebuilt -t millman .
#
# The second pulls no image, and so works offline.

ARG BUILDER=rust:1.95-bookworm

FROM scratch AS runtime
# There is no `mkdir` here. Copying a file makes /data, whose owner a new volume inherits.
COPY --chown=65532:65532 LICENSE-MIT /data/
COPY LICENSE-APACHE LICENSE-MIT /licenses/
USER 65532:65532
EXPOSE 7470
# With TLS, set MILLMAN_TLS so that the check has a certificate too.
HEALTHCHECK --interval=5s --timeout=5s --start-period=20s CMD ["/millman", "health"]
ENTRYPOINT ["/millman"]
CMD ["--help"]

# This stage comes before the builder's because the classic builder runs all that precede a target.
FROM runtime AS prebuilt
COPY deploy/prebuilt/ /

FROM ${BUILDER} AS builder
WORKDIR /source
COPY . .
RUN cp "$(scripts/build-static)" /millman

FROM runtime
COPY --from=builder /millman /millman
