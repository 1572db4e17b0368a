listen:
  udp: [127.0.0.1, "[::1]:5000"]
  tcp: off
  quic: on
  sctp: 4344
admin: {listen: 0.0.0.0, token: s3cret, pprof: true}
state: {dir: state}
cluster: {etcd: [192.0.2.5, "https://etcd.example:1"], node: ms-1, prefix: /p, username: me, password: s3cret, lease: 5s}
sessions: {admit: authenticated}
timers: {registration: 1m, admission: 2s, dead-peer: 6s}
sites:
  - name: campus
    keys:
      - {id: 1, secret: s3cret, algorithm: 3}
      - {secret: s3cret, algorithm: hmac-sha-1}
    prefixes:
      - {prefix: 10.0.0.0/8, instance: 7, more-specifics: true}
      - "[8]any-mac"
    allowed-locators: [192.0.2.0/24, "2001:db8::1"]
    proxy-reply: true
    check-nonce: true
    unsigned-xtr-id: true
static:
  - {prefix: 0.0.0.0/0, instance: 7, ttl: 1h, locators: [192.0.2.1, {address: 192.0.2.2, priority: 2, weight: 0}]}
replies:
  unregistered: {action: no-action}
  outside: {ttl: 5m}
  mtu: 1500
  notify-control-port: true
pubsub:
  key: {id: 2, secret: s3cret}
  retransmit: 500ms
  give-up: 1m
  pace: 10ms
  single-nonce: true
  allow: 00000000000000000000000000000001
  deny: [00000000000000000000000000000bad]
  subscribers:
    - xtr-id: 00000000000000000000000000000001
      key: {secret: s3cret}
      rlocs: [192.0.2.9]
      prefixes: [10.0.0.0/8, {prefix: 10.0.0.0/8, instance: 7}]
lisp-sec:
  keys: [{id: 3, secret: s3cret}]
limits:
  sessions: 1
  admissions: 2
  prefixes-per-site: 3
  prefixes-per-etr: 4
  registrants-per-prefix: 5
  locators: 6
  subscriptions: 7
  subscriptions-per-xtr: 8
  pending-subscriptions: 9
  subscribe-rate: 010
  removals: 11
  reply-rate: 12
  queued-bytes: 1MiB
  history: 20_000
tcp:
  mss: 1200
  keys: [{peer: 192.0.2.0/24, secret: s3cret, algorithm: HMAC-SHA-256, send-id: 4, recv-id: 5}]
sctp:
  key: {id: 300, secret: s3cret}
