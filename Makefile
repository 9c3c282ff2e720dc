# `make test` needs only Go and make. docs/contributing.md describes the rest.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LINT    ?= golangci-lint
MODULES := . integration/bench integration/browser integration/upgrade/api
TAGS    := compat,browser,bench,release,upgrade

# For `make jepsen`, `make upgrade` and `make fuzz`. Seed 0 picks a random one.
DURATION ?= 30m
SEED     ?= 0
FUZZTIME ?= 100000x

.PHONY: build test race lint vet compat browser upgrade fuzz jepsen jepsen-mutants bench bench-scale dist dist-check clean

build:
	CGO_ENABLED=0 go build -trimpath -o tidelog ./cmd/tidelog

# -count 1, because the cache cannot see the sources of the server that tests build.
test:
	go test -count 1 -timeout 10m ./...

# The engine's longest tests have one goroutine, so the race detector would only slow them.
race:
	go test -race -timeout 30m ./client/... ./fsm/... ./raftnode/... ./storage/codec/... ./storage/internal/... ./storage/vfs/... ./transport/...
	go test -race -timeout 30m ./storage -seeds 20 -skip 'Cost|Crash|Fuzz|Version1|Model$$|Retention|Dense|BusyWindow|Damage'

lint:
	for module in $(MODULES); do (cd $$module && $(LINT) run --config $(CURDIR)/.golangci.yml ./...) || exit 1; done

vet:
	for module in $(MODULES); do (cd $$module && go vet -tags $(TAGS) ./... && go build -tags $(TAGS) -o /dev/null ./...) || exit 1; done

compat:
	cd integration/compat/testdata/node && npm ci --no-audit --no-fund
	go test -count 1 -tags compat ./integration/compat/

browser:
	cd integration/browser && go test -count 1 -tags browser ./...

upgrade:
	cd integration/upgrade/api && go test -count 1 -tags upgrade ./...
	go test -count 1 -timeout 20m -tags upgrade ./integration/internal/releases/ ./integration/upgrade/
	go test -count 1 -timeout 20m -v -run MixedVersions ./integration/jepsen/ -upgrades -seed $(SEED)

fuzz:
	for package in $$(go list ./...); do \
		for target in $$(go test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x $$package || exit 1; \
		done; \
	done

jepsen:
	go test -count 1 -timeout 0 -v -run MixedFaults ./integration/jepsen/ -upgrades -duration $(DURATION) -seed $(SEED)

jepsen-mutants:
	go test -count 1 -timeout 40m -v -run PlantedBug ./integration/jepsen/ -mutants -seed $(SEED)

bench:
	cd integration/bench && for command in peers cluster rooms engine steady catchup stall; do go run . $$command || exit 1; done

bench-scale:
	cd integration/bench && for command in scale history; do go run . $$command || exit 1; done
	cd integration/bench && for command in logs cliffs; do go run . $$command -timeout 2h || exit 1; done

dist:
	rm -rf dist
	set -e; for platform in linux/amd64 linux/arm64 darwin/amd64 darwin/arm64; do \
		name=tidelog_$(VERSION)_$${platform%/*}_$${platform#*/}; \
		mkdir -p dist/$$name; \
		CGO_ENABLED=0 GOOS=$${platform%/*} GOARCH=$${platform#*/} \
			go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o dist/$$name/tidelog ./cmd/tidelog; \
		cp -R README.md docs docs/tidelog.service dist/$$name; \
		tar -C dist -czf dist/$$name.tar.gz $$name; \
		rm -r dist/$$name; \
	done
	cd dist && shasum -a 256 *.tar.gz > SHA256SUMS

dist-check: dist
	go test -count 1 -timeout 20m -tags release ./integration/release/

clean:
	rm -rf tidelog dist
