-- +goose NO TRANSACTION
-- +goose Up
CREATE INDEX CONCURRENTLY notes_length ON notes (length);

-- +goose Down
DROP INDEX CONCURRENTLY notes_length;
