# Build this with deploy/image.sh. Its context is a statically linked bin/vpec and an empty tmp/,
# so no image is pulled.
FROM scratch
COPY . /
USER 65532:65532
ENTRYPOINT ["/bin/vpec"]
CMD ["--help"]
