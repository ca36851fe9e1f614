# From the top of the checkout: docker build -f deploy/Dockerfile -t hypha .
# For Python jobs, give an image that has PyTorch: --build-arg BASE=IMAGE
ARG BASE=debian:stable-slim

FROM golang:1.26 AS build
ENV CGO_ENABLED=0 GOTOOLCHAIN=auto
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN go build -trimpath -o /hypha .

FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --home-dir /var/lib/hypha hypha \
    && install -d -o hypha -m 0700 /var/lib/hypha /var/lib/hypha-invitation
COPY --from=build /hypha /usr/local/bin/hypha
USER hypha
ENV HYPHA_STATE=/var/lib/hypha HYPHA_HTTP=127.0.0.1:8080 HYPHA_LOG_FORMAT=json
VOLUME /var/lib/hypha
EXPOSE 7470/tcp 7470/udp
HEALTHCHECK --interval=10s --start-period=1m CMD ["curl", "-fsS", "http://127.0.0.1:8080/healthz"]
ENTRYPOINT ["hypha"]
CMD ["host"]
