FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /lispms ./cmd/lispms \
    && mkdir /state

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /lispms /usr/bin/lispms
COPY --from=build --chown=65532:65532 /state /var/lib/lispms
USER 65532:65532
ENV STATE_DIRECTORY=/var/lib/lispms
VOLUME /var/lib/lispms
EXPOSE 4342/udp 4342/tcp
ENTRYPOINT ["/usr/bin/lispms"]
CMD ["serve", "--config", "/etc/lispms/lispms.yaml"]
