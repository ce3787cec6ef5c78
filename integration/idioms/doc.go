// Package idioms tests that code which is right at READ COMMITTED meets no hang,
// no deadlock and no new error that a retry loop would not retry.
package idioms
