package locking

// The server's lock table has room for 64 locks a connection, by default, and any may use
// the others' share. So a process keeps to the share of its own connections.
const (
	perConnection, leastBudget = 64, 256
	// A run may always have leastLocks, and mostLocks at best. Behind a pooler, where connections
	// are not the server's, it may have mostPooled. Half of that is for the values that it reads.
	leastLocks, mostLocks, mostPooled = 32, 512, 128
	// tableLocks is how many it may have, whatever the budget, before it takes the database.
	tableLocks = 96
	// columnLocks is how many it may hold, and still read rows by column.
	columnLocks = 16
)

// allowance is how many locks the run may have in all.
func (r *run) allowance() int {
	most := mostLocks
	if r.PID == 0 {
		most = mostPooled
	}
	free := max(perConnection*int(r.Shared.Connections.Load()), leastBudget) - int(r.Shared.used.Load())
	return min(max(free+r.spent, leastLocks), most)
}

// room is how many values it may yet lock for its reads.
func (r *run) room(more int) int {
	return max(r.allowance()/2-len(r.held)-len(r.pending)-more, 0)
}

func (r *run) spend(locks int) {
	r.spent += locks
	r.Shared.used.Add(int32(locks))
}
