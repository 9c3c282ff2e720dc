# `make test` needs only Go and make. docs/contributing.md describes the rest.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LINT    ?= golangci-lint
MODULES := . integration/bench integration/browser
TAGS    := compat,browser,bench

# For `make jepsen` and `make fuzz`.
DURATION ?= 30m
SEED     ?=
FUZZTIME ?= 10s

.PHONY: build test race lint vet compat browser fuzz jepsen jepsen-mutants bench bench-scale dist dist-check clean

build:
	CGO_ENABLED=0 go build -trimpath -o tidelog ./cmd/tidelog

test:
	go test -timeout 10m ./...

race:
	go test -race -timeout 30m ./client/... ./fsm/... ./raftnode/... ./storage/... ./transport/...

lint:
	for module in $(MODULES); do (cd $$module && $(LINT) run --config $(CURDIR)/.golangci.yml ./...) || exit 1; done

vet:
	for module in $(MODULES); do (cd $$module && go vet -tags $(TAGS) ./... && go build -tags $(TAGS) -o /dev/null ./...) || exit 1; done
