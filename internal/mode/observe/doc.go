// Package observe reports what process mode would have refused, and protects nothing.
//
// It tells a certifier the same events as package process does, and lets every run
// commit. The certifier is its own, so it cannot fail the transactions of a handle
// in another mode. It sees only this process, and takes no part in presence.
package observe
