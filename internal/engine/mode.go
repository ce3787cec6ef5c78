package engine

// mode is the one mechanism that makes a run safe.
type mode interface {
	beginSQL() string
	tracksFootprints() bool
	// beforeSnapshot and snapshotTaken bracket the snapshot.
	beforeSnapshot(*Session)
	snapshotTaken(*Session)
	// awaitSafeSnapshot serves READ ONLY DEFERRABLE. It leaves an empty flight if
	// it sends the one begun.
	awaitSafeSnapshot(*Session) error
	// certify refuses the run, or makes sure that committing it is safe.
	certify(*Session) error
	// collided reports whether c's duplicate key is one that the run read as absent.
	collided(s *Session, c *command) bool
	end(db *database, r *run, committed bool)
}
