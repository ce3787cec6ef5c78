// Package session is the protocol with pgx.
//
// A [Session] sits under pgx as the connection's net.Conn and plays the server.
// So pgx encodes, decodes and caches as it always does, and nothing that uses the
// connection can get round unskew.
//
// Write only buffers. Read decodes the buffered messages into commands and works
// through them: transaction control is answered here, and the rest goes to the
// server in batches. Answers are held until the caller may see them. Package txn
// decides each step of a transaction, and actions.go carries it out.
//
// Inside the package, an error for which txn.FailsStatement holds fails a
// statement, and any other error ends the connection.
package session
