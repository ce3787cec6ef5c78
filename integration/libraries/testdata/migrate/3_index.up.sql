CREATE INDEX CONCURRENTLY notes_length ON notes (length);
