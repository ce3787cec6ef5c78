-- Installs unskew's guards, layout version 1. Run it in one transaction.
-- Running it again is safe, under load too, and restores missing rows.
--
-- Then give each role that logs in through unskew:
--
--   GRANT USAGE ON SCHEMA unskew TO app
--   GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA unskew TO app

SELECT pg_catalog.pg_advisory_xact_lock(1970172736, 0);

CREATE SCHEMA IF NOT EXISTS unskew;

CREATE TABLE IF NOT EXISTS unskew.layout (version integer PRIMARY KEY);

INSERT INTO unskew.layout SELECT 1 WHERE NOT EXISTS (SELECT FROM unskew.layout);

-- The keys that readers have asked writers to guard.
CREATE TABLE IF NOT EXISTS unskew.guarded_key (
    id        integer PRIMARY KEY,
    table_id  bigint NOT NULL,
    columns   integer[] NOT NULL,
    watched   bigint NOT NULL,
    is_unique boolean NOT NULL,
    UNIQUE (table_id, columns)
);

-- Writers update these rows and readers lock them. Each page is loaded with room
-- to spare, and then allowed to fill, so that updates stay on it and seldom prune.
CREATE TABLE IF NOT EXISTS unskew.guard (
    id    integer PRIMARY KEY,
    epoch bigint NOT NULL
) WITH (fillfactor = 30);

INSERT INTO unskew.guard SELECT id, 0 FROM pg_catalog.generate_series(0, 42111) id
WHERE id NOT IN (SELECT id FROM unskew.guard);

ALTER TABLE unskew.guard SET (fillfactor = 100);

-- A new epoch makes every process read the layout again.
UPDATE unskew.guard SET epoch = pg_catalog.txid_current() WHERE id < 128;

ANALYZE unskew.guard;
