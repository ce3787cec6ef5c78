package locking

// Cancelled is for a cancellation that has hit another statement than the wait it was meant for.
func (r *run) Cancelled() bool { return r.watch.wasCancelled() }
