name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # Debian has the test data, and the tests of NAT need network namespaces.
    container:
      image: golang:1.26-bookworm
      options: --privileged
    steps:
      - run: apt-get update && apt-get install -y python3-venv python3-dev
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # a test builds the released commit
      - run: git config --global --add safe.directory "$PWD"
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/hypha
            ~/.cache/go-build
            /go/pkg/mod
          key: ci-${{ hashFiles('go.sum', 'Makefile', '.ci/python') }}
      - run: bash .ci/run
