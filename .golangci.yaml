version: "2"
run:
  allow-parallel-runners: true
linters:
  default: none
  enable: [errcheck, errorlint, govet, ineffassign, misspell, revive, staticcheck, unconvert, unused]
  exclusions:
    presets: [std-error-handling]
    rules:
      # Only the public packages promise a comment on every name.
      - path: ^(internal|cmd|integration|examples)/
        linters: [revive]
        text: "^exported: "
