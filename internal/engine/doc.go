// Package engine runs a transaction's life: analyze, wait its turn, send, record,
// certify, commit.
//
// A [Session] sits under pgx as the connection's net.Conn and plays the server.
// So pgx encodes, decodes and caches as it always does, and nothing that uses the
// connection can get round the engine.
//
// Write only buffers. Read decodes the buffered messages into commands and works
// through them: transaction control is answered here, and the rest goes to the
// server in flights, along with the engine's own statements. Answers are held
// until the caller may see them. A transaction's commands stay in the session's
// work list until it ends, so running it again is only moving a cursor back.
//
// Inside the package, an error that is a *pgconn.PgError fails a statement, and
// any other error ends the connection.
package engine
