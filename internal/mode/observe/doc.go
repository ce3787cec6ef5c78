// Package observe reports possible anomalies, and protects nothing.
//
// It tells a certifier of each snapshot and commit, reports what that objects to, and
// lets every run commit. The certifier is its own, so it cannot fail the transactions of a handle
// in another mode. It sees only this process, and takes no part in presence.
package observe
