VERSION   ?= $(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null || echo v0.0.0-g$$(git rev-parse --short HEAD 2>/dev/null))
VERSION   := $(VERSION)
PREFIX    ?= /usr/local
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64
SEEDS     ?= 100000
FUZZTIME  ?= 1m
NFPM      ?= go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

GOBUILD = CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)'
# To dpkg, v1.2.0-rc1 is 1.2.0~rc1, before 1.2.0, and v1.2.0-3-gabc is 1.2.0+3.gabc, after it.
DEB_VERSION = $(shell echo $(VERSION) | sed -E 's/^v//; s/-([0-9]+-g|dirty)/+\1/; s/^([0-9.]+)-/\1~/; s/-/./g')

.PHONY: build share install dist test test-tcp-ao test-sctp simulate fuzz verify clean

build:
	$(GOBUILD) -o lispms ./cmd/lispms

# The manual page and the completions, laid out as under $(PREFIX)/share.
share: build
	mkdir -p $(addprefix build/share/,man/man1 bash-completion/completions zsh/site-functions fish/vendor_completions.d)
	./lispms man >build/share/man/man1/lispms.1
	gzip -9nf build/share/man/man1/lispms.1
	./lispms completion bash >build/share/bash-completion/completions/lispms
	./lispms completion zsh >build/share/zsh/site-functions/_lispms
	./lispms completion fish >build/share/fish/vendor_completions.d/lispms.fish

install: share
	mkdir -p "$(DESTDIR)$(PREFIX)/bin" "$(DESTDIR)$(PREFIX)/share"
	install -m 755 lispms "$(DESTDIR)$(PREFIX)/bin/lispms"
	cp -R build/share/* "$(DESTDIR)$(PREFIX)/share"

dist: share
	rm -rf dist && mkdir dist
	set -e; for platform in $(PLATFORMS); do \
		os=$${platform%-*} arch=$${platform#*-}; \
		GOOS=$$os GOARCH=$$arch $(GOBUILD) -o build/$$platform/lispms ./cmd/lispms; \
		cp build/$$platform/lispms dist/lispms-$(VERSION)-$$platform; \
		[ $$os != linux ] || ARCH=$$arch VERSION=$(DEB_VERSION) $(NFPM) package -f packaging/nfpm.yaml -p deb -t dist/; \
	done
	cd dist && $$(command -v sha256sum || echo shasum -a 256) lispms* >SHA256SUMS

test:
	go test ./...

test-tcp-ao:
	.ci/tcp-ao-kernel

# The tests that need SCTP, or a clock of their own, run in a QEMU guest.
test-sctp:
	CGO_ENABLED=0 go build -o lispms ./cmd/lispms
	CGO_ENABLED=0 go test -exec '$(CURDIR)/.ci/in-guest --with $(CURDIR)/lispms' -run 'SCTP|InGuest' ./internal/transport ./internal/bench ./xtr ./integration

simulate:
	go test ./internal/sim -run TestFabric -seeds $(SEEDS) -timeout 0

fuzz:
	set -e; for file in $$(grep -rl --include='*_test.go' '^func Fuzz' .); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\).*/\1/p' $$file); do \
			go test $$(dirname $$file) -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 2s; \
		done; \
	done

verify:
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "Run gofmt on: $$unformatted"; exit 1; }
	go mod tidy -diff
	golangci-lint run ./...

clean:
	rm -rf lispms build dist
