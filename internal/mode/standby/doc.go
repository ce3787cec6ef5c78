// Package standby serves connections to a standby, whose reads are outside the promise.
//
// A standby cannot write, so it cannot harm the primary's transactions. Once it is
// promoted it could, with nothing to protect them. So each run's fence fails unless
// the server is still in recovery, and the session then ends its connection.
package standby
