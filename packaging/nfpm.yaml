# `make dist` runs nfpm from the root of the checkout, with ARCH and VERSION set.
name: lispms
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: The lispms project <lispms@lispms.invalid>
homepage: https://github.com/lispms/lispms
license: Apache-2.0
description: |-
  LISP Map-Server and Map-Resolver for mobility fabrics
  With reliable transport and publish/subscribe, and the matching ETR, query
  tool and load harness.
depends: [passwd, procps]
umask: 0o022
contents:
  - {src: "build/linux-${ARCH}/lispms", dst: /usr/bin/lispms, expand: true, file_info: {mode: 0755}}
  - {src: packaging/lispms.service, dst: /lib/systemd/system/lispms.service}
  - {src: packaging/lispms.yaml, dst: /etc/lispms/lispms.yaml, type: config|noreplace}
  - {src: build/share/man/man1/lispms.1.gz, dst: /usr/share/man/man1/}
  - {src: build/share/bash-completion/completions/lispms, dst: /usr/share/bash-completion/completions/}
  - {src: build/share/zsh/site-functions/_lispms, dst: /usr/share/zsh/vendor-completions/}
  - {src: build/share/fish/vendor_completions.d/lispms.fish, dst: /usr/share/fish/vendor_completions.d/}
  - {src: docs/, dst: /usr/share/doc/lispms, type: tree}
  - {src: examples/*.yaml, dst: /usr/share/doc/lispms/examples/}
  - {src: LICENSE, dst: /usr/share/doc/lispms/copyright}
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm
  postremove: packaging/postrm
