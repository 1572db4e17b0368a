# A configuration for `lispms serve --config FILE`. Only sites is required. Change the
# secrets; the other values that are not commented out are the defaults.
# docs/configuration.md lists every key, and `lispms check --config FILE` shows what a file means.

# Each takes an address, a list of addresses, on or off. ":4342" is every
# address of both families.
listen:
  udp: ":4342"
  tcp: ":4342"
  quic: off # on is ":4343"
  sctp: off # on is ":4342"

# The status page, the metrics, and the API behind `lispms show`.
admin:
  listen: 127.0.0.1:4380
  # token-file: admin.token # required beyond loopback

# state:
#   dir: /var/lib/lispms # unset: the user's state folder; off: keep nothing

# cluster:
#   etcd: [127.0.0.1:2379]
#   node: ms-1

sessions:
  admit: r-bit # authenticated also admits routers that predate the r bit

timers:
  registration: 3m # life of a UDP registration, and of a lost session's
  admission: 30s # time to connect after the UDP authentication
  dead-peer: 30s # a silent, unreachable peer's session ends within this

# Who may register what. The most specific prefix decides whose key applies.
sites:
  - name: campus
    keys:
      # Replace this published secret. secret-file and secret-env keep it out
      # of this file, and a second key lets you rotate it without an outage.
      - {id: 0, secret: s3cret}
    prefixes:
      - {prefix: 10.0.0.0/8, more-specifics: true}
      - {prefix: "2001:db8::/32", instance: 4099, more-specifics: true}
      - {prefix: any-mac, instance: 8188}
    # allowed-locators: [192.0.2.0/24] # unset: any

# Mappings that no ETR registers, such as a default route to a border.
# static:
#   - prefix: 0.0.0.0/0
#     ttl: 15m
#     locators: [{address: 192.0.2.1, priority: 1, weight: 100}]

# Negative replies: for a hole inside a site, and for an EID outside every site.
replies:
  unregistered: {ttl: 1m, action: natively-forward}
  outside: {ttl: 15m, action: natively-forward}

# Subscribers hear of each change. By default there is no key, and only LISP-SEC subscribes.
pubsub:
  key: {id: 0, secret: pub5ub}
  # retransmit: 3s
  # deny: [00000000000000000000000000000bad]
  # subscribers:
  #   - xtr-id: 00000000000000000000000000000001
  #     key: {id: 0, secret: border}
  #     rlocs: [192.0.2.9]
  #     prefixes: [10.0.0.0/8]
