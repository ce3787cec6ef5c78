// Package idioms tests code that is right at READ COMMITTED. In process mode it runs unchanged, with no
// retry loop. In every mode it meets no hang, no deadlock and no new error that a loop would not retry.
package idioms
