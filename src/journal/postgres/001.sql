-- Format 1. The `state` and `data` columns hold the same checksummed records as the sled journal.

CREATE FUNCTION postern_now() RETURNS bigint LANGUAGE sql STABLE
    AS $$ SELECT (extract(epoch FROM statement_timestamp()) * 1000)::bigint $$;

CREATE TABLE postern_events (
    id bytea PRIMARY KEY,
    status smallint NOT NULL,
    tags text[] NOT NULL,
    body_size bigint NOT NULL,
    state bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.05, autovacuum_analyze_scale_factor = 0.02);
CREATE INDEX postern_events_by_status ON postern_events (status, id);
CREATE INDEX postern_events_by_tag ON postern_events USING gin (tags);

CREATE TABLE postern_parts (
    event bytea,
    code bigint,
    data bytea NOT NULL,
    PRIMARY KEY (event, code)
);
-- Records are compressed already.
ALTER TABLE postern_parts ALTER data SET STORAGE EXTERNAL;

CREATE SEQUENCE postern_positions;

-- One row for each pending delivery. While a row is leased, `available_at` is the lease's end, so
-- the work of a dead node simply becomes due again. Only the first of a line is not `blocked`.
CREATE TABLE postern_queue (
    event bytea,
    delivery integer,
    upstream text NOT NULL,
    bulk boolean NOT NULL,
    available_at bigint NOT NULL,
    lease bigint,
    line bigint,
    position bigint,
    blocked boolean NOT NULL,
    PRIMARY KEY (event, delivery)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 20000, autovacuum_vacuum_cost_delay = 0);
CREATE INDEX postern_queue_due ON postern_queue (upstream, bulk, available_at, event, delivery) WHERE NOT blocked;
CREATE INDEX postern_queue_lines ON postern_queue (line, position) WHERE line IS NOT NULL;
CREATE INDEX postern_queue_leases ON postern_queue (lease) WHERE lease IS NOT NULL;

CREATE TABLE postern_markers (
    key bytea PRIMARY KEY,
    event bytea NOT NULL,
    expires bigint NOT NULL
);
CREATE INDEX postern_markers_by_expiry ON postern_markers (expires);

-- Each connection adds to a shard of its own, so that nodes do not wait for each other's commits.
CREATE TABLE postern_tallies (
    shard smallint,
    of_route boolean,
    name text,
    slot smallint,
    value bigint NOT NULL,
    PRIMARY KEY (shard, of_route, name, slot)
) WITH (fillfactor = 20);

CREATE TABLE postern_documents (
    key text COLLATE "C" PRIMARY KEY,
    data bytea NOT NULL
);
