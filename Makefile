# Tools and environments are kept here, outside the checkout.
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/hypha
export PATH := $(CACHE)/bin:$(PATH)
export HYPHA_PYTHON ?= $(CACHE)/venv/bin/python

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64
BENCH ?= .
FUZZTIME ?= 10s

# $(call tool,PACKAGE@VERSION) installs a developer's tool once.
tool = @stamp='$(CACHE)/bin/.$(subst /,_,$(1))'; test -e "$$stamp" || \
	{ GOBIN='$(CACHE)/bin' CGO_ENABLED=0 go install $(1) && touch "$$stamp"; }

.PHONY: all hypha plugins test test-race test-full soak bench fuzz lint stability generate vulncheck dist wheel environments clean

all: hypha plugins

hypha:
	CGO_ENABLED=0 go build -o hypha .

plugins: hypha
	for manifest in plugins/*/plugin.json; do ./hypha plugin build "$$(dirname "$$manifest")" || exit; done

test:
	go test ./...
	.ci/python quick

test-race:
	go test -race -timeout 20m $$(go list ./... | grep -v /e2e)

environments:
	.ci/python setup
	host/dht/testdata/install-hivemind.sh

test-full: environments
	.ci/unpack
	.ci/tagged full -timeout 60m
	.ci/python full

soak: environments
	.ci/tagged soak -timeout 90m

bench: environments
	go test -tags full -timeout 24h -p 1 -run '^$$' -bench '$(BENCH)' -benchtime 1x ./...

fuzz:
	grep -rE '^func Fuzz' --include='*_test.go' . | sed -E 's|/[^/]*:func (Fuzz[A-Za-z0-9_]*).*| \1|' | \
		while read -r dir name; do \
			go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1x "$$dir" || exit; \
		done

lint: environments
	$(call tool,github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0)
	golangci-lint run --allow-serial-runners ./...
	go mod tidy -diff
	.ci/python lint

stability: environments
	$(call tool,github.com/bufbuild/buf/cmd/buf@v1.75.0)
	$(call tool,golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5)
	.ci/stability $(UPDATE)

generate:
	$(call tool,github.com/bufbuild/buf/cmd/buf@v1.75.0)
	$(call tool,github.com/aperturerobotics/protobuf-go-lite/cmd/protoc-gen-go-lite@v0.17.0)
	go generate ./...

vulncheck:
	$(call tool,golang.org/x/vuln/cmd/govulncheck@v1.10.0)
	govulncheck ./...

DIST ?= dist
dist:
	mkdir -p '$(DIST)'
	set -e; for platform in $(PLATFORMS); do \
		name=hypha-$(VERSION)-$$platform; \
		CGO_ENABLED=0 GOOS=$${platform%-*} GOARCH=$${platform#*-} go build -trimpath -o '$(DIST)'/$$name/hypha \
			-ldflags '-s -w -X github.com/hypha-host/hypha/host/cli.release=$(VERSION)' .; \
		cp -R README.md docs deploy '$(DIST)'/$$name; \
		tar -C '$(DIST)' -czf '$(DIST)'/$$name.tar.gz $$name; \
		rm -r '$(DIST)'/$$name; \
	done
	cd '$(DIST)' && $$(command -v sha256sum || echo shasum -a 256) hypha-$(VERSION)-*.tar.gz > SHA256SUMS

wheel:
	python3 -m pip wheel --no-deps --wheel-dir '$(DIST)' ./sdk/python

clean:
	rm -rf hypha dist
	rm -f plugins/*/plugin.bin
