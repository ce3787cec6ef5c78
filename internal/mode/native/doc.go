// Package native leaves safety to the server.
//
// # Why it is safe
//
// PostgreSQL guarantees that the transactions which commit at SERIALIZABLE have a
// serial order, as long as all of them run at that level. Every run begins there,
// and promises 1 and 2 of package mode give the rest. Footprints play no part.
package native
