openapi: 3.0.3
info:
  title: lispms admin interface
  version: "1"
  description: |
    Every parameter goes in the URL, and a request with a body is refused, as is an unknown
    or empty parameter. Filters combine. Fields may be added to any object.

    With admin.token, every route but the probes and the static files needs it as a bearer
    token. Without it, the Host must be localhost or a loopback address. A request from
    another web origin is always refused.
security: [{}, {token: []}]

paths:
  /healthz:
    get:
      summary: Whether the process answers, which it does while the state still loads
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /readyz:
    get:
      summary: Whether the state is loaded and LISP messages are answered
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Text"}
  /metrics:
    get:
      summary: Prometheus metrics
      responses:
        "200": {$ref: "#/components/responses/Text"}
        default: {$ref: "#/components/responses/Error"}
  /:
    get:
      summary: The status page
      security: []
      responses:
        "200": {description: The page, content: {text/html: {}}}
  /api/v1/openapi.yaml:
    get:
      summary: This description
      security: []
      responses:
        "200": {description: The description, content: {application/yaml: {}}}
  /api/v1/status:
    get:
      summary: Totals
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/sessions:
    get:
      summary: Sessions, by rising ID
      parameters:
        - {name: state, in: query, description: The last 1024 closed sessions are kept, schema: {type: string, enum: [live, closed, all], default: live}}
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Page"
                  - {type: object, required: [items], properties: {items: {type: array, items: {$ref: "#/components/schemas/Session"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/sites:
    get:
      summary: Sites, in the order of the configuration
      parameters:
        - $ref: "#/components/parameters/site"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Page"
                  - {type: object, required: [items], properties: {items: {type: array, items: {$ref: "#/components/schemas/Site"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/registrations:
    get:
      summary: One item for each prefix, by instance, family and address
      description: >-
        The pages are not one snapshot, but hold each prefix that stood throughout exactly once.
      parameters:
        - $ref: "#/components/parameters/eid"
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/instance"
        - $ref: "#/components/parameters/site"
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Page"
                  - {type: object, required: [items], properties: {items: {type: array, items: {$ref: "#/components/schemas/Registration"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/subscriptions:
    get:
      summary: Subscriptions, by xTR-ID and prefix
      parameters:
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/instance"
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Page"
                  - {type: object, required: [items], properties: {items: {type: array, items: {$ref: "#/components/schemas/Subscription"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/refusals:
    get:
      summary: Recent refusals of records, subscriptions and connections, the latest first
      description: >-
        The last 16 of each of 1024 peers are kept, with a count of their repeats.
      parameters:
        - $ref: "#/components/parameters/eid"
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/instance"
        - $ref: "#/components/parameters/site"
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Page"
                  - {type: object, required: [items], properties: {items: {type: array, items: {$ref: "#/components/schemas/Refusal"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/history:
    get:
      summary: The changes that the journal still holds, the latest first
      parameters:
        - $ref: "#/components/parameters/eid"
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/instance"
        - $ref: "#/components/parameters/site"
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/kind"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Page"
                  - {type: object, required: [items], properties: {items: {type: array, items: {$ref: "#/components/schemas/Event"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/events:
    get:
      summary: Changes as they happen, as server-sent events
      description: >-
        Each unnamed event has an Event as its data and that Event's seq as its ID. An event
        named gap has a Gap, and tells a slow reader what it has missed. At most 64 clients
        follow at once (429), and one that takes nothing for 30 s is disconnected.
      parameters:
        - $ref: "#/components/parameters/eid"
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/instance"
        - $ref: "#/components/parameters/site"
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/kind"
        - {name: recent, in: query, description: Begin with this many past events, schema: {type: integer, minimum: 0, maximum: 10000, default: 0}}
        - {name: Last-Event-ID, in: header, description: Resume after this seq, schema: {type: integer}}
      responses:
        "200":
          description: A stream that does not end
          content:
            text/event-stream:
              schema:
                oneOf: [{$ref: "#/components/schemas/Event"}, {$ref: "#/components/schemas/Gap"}]
        default: {$ref: "#/components/responses/Error"}
  /api/v1/explain:
    get:
      summary: What the server knows of a host or a router, and why
      parameters:
        - {name: q, in: query, required: true, description: "An EID, or a router's address or xTR-ID", schema: {type: string}, example: 10.1.0.7}
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cluster:
    get:
      summary: How this node stands with etcd, and the nodes that it knows
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/reload:
    post:
      summary: Read the configuration again and apply it whole
      description: >-
        Answers 422 with every fault, and changes nothing, if the configuration is refused.
        Answers 409 if the program that embeds the server has given it no source.
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Reloaded"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/refresh:
    post:
      summary: Send a Registration Refresh on the sessions selected, or on all
      description: >-
        The scope is everything, or else one of instance, family, prefix, eid and rejected.
        Answers 404 if etr or session selects nothing.
      parameters:
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/session"
        - $ref: "#/components/parameters/instance"
        - {name: family, in: query, schema: {type: string, enum: [ipv4, ipv6, mac, name]}}
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/eid"
        - {name: rejected, in: query, description: Only what was rejected, schema: {type: boolean}}
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Refreshed"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/sessions/clear:
    post:
      summary: Close sessions
      description: >-
        Needs either a filter or all. Answers 404 if a filter selects nothing.
      parameters:
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/session"
        - $ref: "#/components/parameters/all"
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Cleared"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/registrations/clear:
    post:
      summary: Remove registrations
      description: >-
        Needs either a filter or all. Answers 404 if a filter selects nothing. Static mappings
        stay, and so does what was registered with another node of a cluster.
      parameters:
        - $ref: "#/components/parameters/eid"
        - $ref: "#/components/parameters/prefix"
        - $ref: "#/components/parameters/instance"
        - $ref: "#/components/parameters/site"
        - $ref: "#/components/parameters/etr"
        - $ref: "#/components/parameters/all"
      responses:
        "200": {description: Success, content: {application/json: {schema: {$ref: "#/components/schemas/Cleared"}}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}

  parameters:
    eid: {name: eid, in: query, description: Exactly this EID, schema: {$ref: "#/components/schemas/EID"}}
    prefix: {name: prefix, in: query, description: The EIDs inside this prefix, schema: {$ref: "#/components/schemas/EID"}}
    instance: {name: instance, in: query, description: "This instance, which also applies to eid, prefix and family", schema: {type: integer, minimum: 0}}
    site: {name: site, in: query, description: A site's name, schema: {type: string}}
    etr: {name: etr, in: query, description: "A router's address or xTR-ID; except for sessions and refusals, also one of its locators", schema: {type: string}}
    session: {name: session, in: query, description: A session's ID, schema: {type: integer, minimum: 1}}
    all: {name: all, in: query, description: Confirms that no filter is meant, schema: {type: boolean}}
    kind:
      name: kind
      in: query
      explode: false
      schema: {type: array, items: {type: string, enum: [registered, moved, updated, withdrawn, expired, revoked, conflict]}}
    limit: {name: limit, in: query, description: "The size of a page: at most 10000, and 1000 for refusals. More counts as that", schema: {type: integer, minimum: 1, default: 1000}}
    cursor: {name: cursor, in: query, description: "The next of the page before, with the same filters", schema: {type: string}}

  responses:
    Text: {description: Plain text, content: {text/plain: {}}}
    Error:
      description: 400 for a wrong parameter, 401 without the token, 403 for a wrong Host or Origin, 413 for a body, 503 until ready
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}

  schemas:
    EID: {type: string, example: "[4099]10.1.0.7/32", description: An instance other than 0 stands in brackets}
    Peer: {type: string, example: 192.0.2.7, description: The address that a router sends from}
    XTRID: {type: string, pattern: "^[0-9a-f]{32}$", description: Absent if the router has none}
    Time: {type: string, format: date-time}
    Transport:
      type: string
      enum: [tcp, quic, sctp, udp, cluster, static, unknown]
      description: What keeps a registration alive. It is unknown where session_lost is set, unless it is cluster. Such a one expires like one over udp.
    Locators:
      type: array
      items:
        type: object
        required: [address, priority, weight, reachable]
        properties:
          address: {type: string, description: "An IP address, or the readable form of an LCAF"}
          priority: {type: integer}
          weight: {type: integer}
          reachable: {type: boolean}
    Page:
      type: object
      required: [total, next]
      properties:
        total: {type: integer, description: "The matches on all pages; a later page may repeat the first one's count"}
        next: {type: string, description: The cursor of the next page; empty on the last}
    Error:
      type: object
      required: [error]
      properties:
        error: {type: string}
    Status:
      type: object
      required: [time, started, prefixes, sessions, subscriptions, accepted, refused, moves, conflicts, requests]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        started: {$ref: "#/components/schemas/Time"}
        prefixes: {type: integer}
        sessions: {type: integer}
        subscriptions: {type: integer}
        accepted: {type: integer, description: "Records since the start, unchanged repeats included"}
        refused: {type: integer, description: Records since the start}
        moves: {type: integer}
        conflicts: {type: integer}
        requests: {type: integer, description: Map-Requests since the start}
    Session:
      type: object
      required: [id, port, transport, state, since, messages_in, messages_out, prefixes, backlog_bytes]
      properties:
        id: {type: integer}
        peer: {$ref: "#/components/schemas/Peer"}
        port: {type: integer}
        xtr_id: {$ref: "#/components/schemas/XTRID"}
        transport: {type: string, enum: [tcp, quic, sctp]}
        state: {type: string, enum: [live, closed]}
        since: {$ref: "#/components/schemas/Time"}
        messages_in: {type: integer}
        messages_out: {type: integer}
        prefixes: {type: integer}
        backlog_bytes: {type: integer, description: Not yet written to the peer}
        rtt_seconds: {type: number, description: Absent unless the transport has measured it}
        closed: {$ref: "#/components/schemas/Time"}
        reason: {type: string, description: "Why it closed, as in lispms_sessions_closed_total"}
        explanation: {type: string}
    Site:
      type: object
      required: [name, prefixes, allowed_locators, configured, registered, refused]
      properties:
        name: {type: string}
        prefixes: {type: array, items: {$ref: "#/components/schemas/SitePrefix"}}
        allowed_locators: {type: array, items: {type: string}, description: Empty if any is allowed}
        configured: {type: integer, description: Prefixes in the configuration}
        registered: {type: integer, description: Prefixes with a mapping}
        refused: {type: object, additionalProperties: {type: integer}, description: Records by reason}
    SitePrefix:
      type: object
      required: [prefix, more_specifics]
      properties:
        site: {type: string, description: Absent inside a Site}
        prefix: {$ref: "#/components/schemas/EID"}
        more_specifics: {type: boolean}
    Registration:
      type: object
      description: Its peer, xtr_id, transport and since are the winner's. A static mapping has no site, peer or since.
      required: [eid, instance, locators, ttl, proxy_reply, transport, registrants]
      properties:
        eid: {$ref: "#/components/schemas/EID"}
        instance: {type: integer}
        site: {type: string}
        locators: {$ref: "#/components/schemas/Locators"}
        ttl: {type: integer, description: In minutes}
        proxy_reply: {type: boolean, description: False if Map-Requests are forwarded to the ETR}
        peer: {$ref: "#/components/schemas/Peer"}
        xtr_id: {$ref: "#/components/schemas/XTRID"}
        transport: {$ref: "#/components/schemas/Transport"}
        since: {$ref: "#/components/schemas/Time"}
        registrants: {type: array, items: {$ref: "#/components/schemas/Registrant"}, description: The winner first}
    Registrant:
      type: object
      required: [transport, locators]
      properties:
        peer: {$ref: "#/components/schemas/Peer"}
        xtr_id: {$ref: "#/components/schemas/XTRID"}
        transport: {$ref: "#/components/schemas/Transport"}
        since: {$ref: "#/components/schemas/Time"}
        locators: {$ref: "#/components/schemas/Locators"}
        merge: {type: boolean}
        expires: {$ref: "#/components/schemas/Time"}
        session_lost: {type: boolean, description: "No session with this server holds it, and its ETR has lost one or was restored after a restart"}
        node: {type: string, description: "The cluster node that it registered with, if not this one"}
    Subscription:
      type: object
      required: [eid, instance, rlocs, state, configured, lisp_sec, backlog, lag_seconds, since]
      properties:
        peer: {$ref: "#/components/schemas/Peer"}
        xtr_id: {$ref: "#/components/schemas/XTRID"}
        eid: {$ref: "#/components/schemas/EID"}
        instance: {type: integer}
        rlocs: {type: array, items: {type: string}}
        state:
          type: string
          enum: [current, behind, syncing, muted]
          description: While syncing, the table is being sent. A muted prefix is left out of a wider subscription.
        configured: {type: boolean}
        lisp_sec: {type: boolean}
        backlog: {type: integer, description: Changed prefixes that are unsent or unacknowledged}
        lag_seconds: {type: number, description: How long the subscriber has owed an acknowledgement}
        rtt_seconds: {type: number}
        since: {$ref: "#/components/schemas/Time"}
        last_ack: {$ref: "#/components/schemas/Time"}
    Refusal:
      type: object
      description: That of a connection has no eid.
      required: [reason, explanation, count, first, last]
      properties:
        peer: {$ref: "#/components/schemas/Peer"}
        xtr_id: {$ref: "#/components/schemas/XTRID"}
        eid: {$ref: "#/components/schemas/EID"}
        site: {type: string}
        reason: {type: string, description: "As in lispms_records_refused_total, lispms_subscriptions_refused_total or lispms_drops_total"}
        explanation: {type: string}
        count: {type: integer}
        first: {$ref: "#/components/schemas/Time"}
        last: {$ref: "#/components/schemas/Time"}
    Event:
      type: object
      description: >-
        A change of the registration of the ETR in peer and xtr_id. The locators are the prefix's
        mapping afterwards, and the previous fields are the mapping and its winner before.
        An ETR's address is the one that it has now.
      required: [seq, time, kind, eid, instance, locators, previous_locators, conflict]
      properties:
        seq: {type: integer, description: "Rises, with holes, and starts again with the server"}
        time: {$ref: "#/components/schemas/Time"}
        kind: {type: string, enum: [registered, moved, updated, withdrawn, expired, revoked]}
        eid: {$ref: "#/components/schemas/EID"}
        instance: {type: integer}
        site: {type: string}
        peer: {$ref: "#/components/schemas/Peer"}
        xtr_id: {$ref: "#/components/schemas/XTRID"}
        locators: {$ref: "#/components/schemas/Locators"}
        previous_locators: {$ref: "#/components/schemas/Locators"}
        previous_peer: {$ref: "#/components/schemas/Peer"}
        previous_xtr_id: {$ref: "#/components/schemas/XTRID"}
        conflict: {type: boolean, description: A move between two ETRs that keep taking the host from each other}
        remote: {type: boolean, description: The registration belongs to another cluster node}
    Gap:
      type: object
      required: [missed]
      properties:
        missed: {type: integer, description: "Changes, whether or not they would have matched"}
    Explanation:
      type: object
      description: Each list holds at most 20 items about the EID, and as many about the router.
      required: [query, summary, elsewhere, sessions, subscriptions, refusals, history]
      properties:
        query: {type: string}
        summary: {type: array, items: {type: string}, description: Sentences for people; their wording may change}
        site_prefix: {$ref: "#/components/schemas/SitePrefix"}
        would_refuse: {type: string, description: "Why no ETR could register the EID, whatever its key"}
        registration: {$ref: "#/components/schemas/Registration"}
        elsewhere: {type: array, items: {$ref: "#/components/schemas/Registration"}, description: The same address in other instances}
        sessions: {type: array, items: {$ref: "#/components/schemas/Session"}}
        subscriptions: {type: array, items: {$ref: "#/components/schemas/Subscription"}}
        refusals: {type: array, items: {$ref: "#/components/schemas/Refusal"}}
        history: {type: array, items: {$ref: "#/components/schemas/Event"}, description: The latest first}
    Cluster:
      type: object
      required: [state, revision, pending, overflowed, write_lag_seconds, read_lag_seconds, round_trip_seconds, nodes]
      properties:
        node: {type: string, description: This server's name}
        state: {type: string, enum: [single, starting, healthy, degraded, duplicate]}
        reason: {type: string, description: Why it is degraded or a duplicate}
        since: {$ref: "#/components/schemas/Time"}
        etcd: {type: string, description: The member that took the last write}
        revision: {type: integer, description: The last revision of etcd that the table has seen}
        pending: {type: integer, description: Changes that have yet to reach etcd}
        overflowed: {type: boolean, description: More changes wait than are counted}
        write_lag_seconds: {type: number, description: Age of the oldest pending change}
        read_lag_seconds: {type: number, description: Time since the table was last shown to be current}
        round_trip_seconds: {type: number, description: Time that the last write took to come back through the watch}
        nodes:
          type: array
          items:
            type: object
            required: [name, up, since, registrations, sites_differ]
            properties:
              name: {type: string}
              up: {type: boolean}
              since: {type: string, format: date-time, description: "When it started, or was found to be down"}
              registrations: {type: integer}
              sites_differ: {type: boolean}
    Reloaded:
      type: object
      required: [sites]
      properties:
        sites: {type: integer}
    Refreshed:
      type: object
      required: [sessions]
      properties:
        sessions: {type: integer}
    Cleared:
      type: object
      required: [cleared]
      properties:
        cleared: {type: integer}
