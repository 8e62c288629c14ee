// The admin API's shapes, as far as the dashboard reads them. /api/v1/openapi.json has them in full.

/** @typedef {"pending" | "delivered" | "dead" | "rejected" | "duplicate" | "ignored"} Status */
/** @typedef {Record<Status, number>} Counts */
/** @typedef {Record<string, string | null | undefined>} Filter */
/** @template T @typedef {{ items: T[], next: string | null }} Paged */
/** @typedef {{ period_seconds: number, items: { start: string, events: Counts }[] }} Traffic */
/** @typedef {{ filter: string, matched: number }} LeftOut How many events would match without that filter. */
/** @typedef {{ at: string, actor: string, action: string, target: string, detail: string | null }} AuditEntry */

/**
 * @typedef {object} GatewayStatus
 * @property {string} version
 * @property {string} now
 * @property {string | null} not_ready_reason
 * @property {Journal | null} journal
 * @property {{ name: string, expires_at: string }[]} certificates
 * @property {AddressList[]} address_lists
 * @property {number} unrouted
 * @property {UnroutedPath[]} unrouted_paths
 * @property {string} token_name
 * @property {"read" | "full"} access
 */

/**
 * @typedef {object} Journal
 * @property {string} kind
 * @property {number} size
 * @property {number} undelivered_size
 * @property {number} max_size
 * @property {{ key: string, old_keys: string[], has_unencrypted: boolean } | null} encryption
 */

/**
 * @typedef {object} AddressList
 * @property {string} url
 * @property {string | null} select
 * @property {number} ranges
 * @property {string | null} fetched_at
 * @property {string | null} error
 */

/** @typedef {{ path: string, count: number, last_seen_at: string, nearest_route: string | null }} UnroutedPath */
/** @typedef {{ start: string, count: number, errors: number, p50_ms: number | null, p95_ms: number | null }} Period */
/** @typedef {{ period_seconds: number, counted_since: string, items: Period[] }} Activity */
/** @typedef {{ fingerprint: string, position: number | null }} MatchedSecret */
/** @typedef {MatchedSecret & { last_used_at: string | null }} SecretUse */

/**
 * @typedef {object} Route
 * @property {string} name
 * @property {RouteSettings | null} config
 * @property {Counts} events
 * @property {number} held
 * @property {Record<string, number>} turned_away
 * @property {string | null} last_event_at
 * @property {SecretUse[]} secrets
 * @property {number | null} tenants How many; null unless it has `tenants = true`.
 * @property {{ id: string, received_at: string, reason: string | null } | null} last_rejection Of the past day.
 */

/**
 * @typedef {object} RouteSettings
 * @property {string} path
 * @property {string} url
 * @property {boolean} has_public_url
 * @property {string[]} methods
 * @property {string} provider
 * @property {string} provider_title
 * @property {string} provider_notes
 * @property {boolean} signature_is_timed
 * @property {string | null} rate_limit
 * @property {boolean} has_schema
 * @property {number} max_body
 * @property {"retention" | "until_delivered"} keep_body
 * @property {boolean} can_test
 * @property {Target[]} to
 */

/**
 * @typedef {object} Target
 * @property {string} upstream
 * @property {string[]} events
 * @property {string | null} name
 * @property {string | null} when
 * @property {string | null} split
 * @property {string | null} transform
 * @property {string | null} path
 * @property {number | null} respond_within_ms
 */

/**
 * @typedef {object} Tenant
 * @property {string} route
 * @property {string} name
 * @property {boolean} enabled
 * @property {string} url
 * @property {number} secret_count
 * @property {number} public_key_count
 * @property {string[]} options Their names.
 * @property {boolean} has_handshake_key
 * @property {string} created_at
 * @property {string} updated_at
 */

/**
 * @typedef {object} TenantActivity
 * @property {SecretUse[]} secrets
 * @property {Counts} events
 * @property {boolean} events_complete
 * @property {string | null} last_event_at
 * @property {string | null} problem
 */

/** @typedef {Tenant & TenantActivity} TenantDetail */

/**
 * @typedef {object} Consumer
 * @property {string | null} name
 * @property {string} address
 * @property {boolean} waiting
 * @property {string} last_seen_at
 * @property {number} pulled
 */

/**
 * @typedef {object} UpstreamSettings
 * @property {"http" | "pull" | "stdout" | "nats" | "amqp" | "redis" | "sqs" | "kafka"} kind
 * @property {string} url Scheme and host only.
 * @property {string | null} path Masked where it may be secret. For a broker, its topic.
 * @property {string | null} fingerprint
 * @property {number} timeout_ms
 * @property {number} concurrency
 * @property {string | null} rate_limit
 * @property {string | null} order_by
 * @property {string} provider_signature
 * @property {boolean} has_signing_secret
 */

/**
 * @typedef {object} Upstream
 * @property {string} name
 * @property {UpstreamSettings | null} config
 * @property {"ok" | "failing" | "down" | "paused" | "removed"} health
 * @property {boolean} paused
 * @property {string} breaker
 * @property {number} backlog
 * @property {number} dead
 * @property {number} delivered
 * @property {string | null} oldest_pending_at
 * @property {string | null} failing_since
 * @property {string | null} last_error
 * @property {string | null} last_delivered_at
 * @property {number} in_flight
 * @property {Consumer[]} consumers
 * @property {string | null} unattended_since
 */

/**
 * @typedef {object} StoredEvent
 * @property {string} id
 * @property {string} route
 * @property {string | null} tenant
 * @property {string | null} type
 * @property {string | null} provider_id
 * @property {Status} status
 * @property {string} received_at
 * @property {string} client_ip
 * @property {boolean} verified
 * @property {MatchedSecret | null} secret
 * @property {string | null} reason
 * @property {string | null} duplicate_of
 * @property {number} body_size
 * @property {boolean} has_body
 * @property {string | null} bookmark
 * @property {string} [trace_id]
 * @property {{ upstream: string, status: number | null, error: string | null } | null} [last_attempt] In lists.
 * @property {Delivery[]} deliveries
 * @property {string} [method] This, `url` and `headers` are absent in lists, and if the request is damaged.
 * @property {string} [url]
 * @property {[string, string][]} [headers]
 */

/**
 * @typedef {object} Bookmark
 * @property {string} name
 * @property {string} event_id
 * @property {string} route
 * @property {string | null} tenant
 * @property {string | null} type
 * @property {Status} status
 * @property {string} received_at
 */

/**
 * @typedef {object} Delivery
 * @property {string} upstream
 * @property {number} part
 * @property {"pending" | "delivered" | "dead" | "moved"} status
 * @property {string | null} cause Why it is held or dead, such as `entry_gone`.
 * @property {boolean} rewritten
 * @property {string | null} reason
 * @property {number} attempt_count
 * @property {string | null} next_attempt_at
 * @property {Attempt[]} [attempts]
 */

/**
 * @typedef {object} Attempt
 * @property {boolean} resent
 * @property {number} number
 * @property {string} trigger
 * @property {string} started_at
 * @property {number} duration_ms
 * @property {number | null} status
 * @property {string | null} error
 * @property {string} reply
 */

/**
 * @typedef {object} Job
 * @property {string} id
 * @property {"running" | "done" | "cancelled"} state
 * @property {"replay" | "move" | "cancel" | "erase" | "encrypt"} action
 * @property {string | null} problem
 * @property {Filter} filter
 * @property {string | null} to
 * @property {string | null} rate
 * @property {string} actor
 * @property {string} created_at
 * @property {number | null} matched
 * @property {number} processed
 * @property {number} changed
 * @property {number} skipped
 * @property {string | null} last_skip_reason
 * @property {LeftOut[]} [left_out]
 * @property {number} [unjudged]
 */

export {};
