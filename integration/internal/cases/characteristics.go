package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// characteristics covers transactions that do not keep to their isolation level or
// to READ ONLY. They may be refused, as PostgreSQL 16 and later do themselves.
func characteristics() []schedule.Case {
	const (
		notSupported = "0A000"
		readOnly     = "25006"
	)
	return duels(
		duel{
			name: "READ ONLY is reset", anomalyUntil: 15, mayRefuse: []string{notSupported}, beyondNative: true,
			a1: turn("SET TRANSACTION READ ONLY", "SELECT count(*) FROM marks WHERE n = 1"),
			b1: turn("SELECT count(*) FROM marks WHERE n = 2"),
			a2: turn("SELECT set_config('transaction_read_only', NULL, true)", "INSERT INTO marks VALUES (2)"), b2: addMark,
		},
		duel{
			name: "the isolation level is reset", anomalyUntil: 15, mayRefuse: []string{notSupported}, beyondNative: true,
			a1: turn("SELECT count(*) FROM marks", "SELECT set_config('transaction_isolation', NULL, true) <> ''"),
			b1: takeSnapshot, a2: countMarks, b2: addMark,
		},
		duel{
			name: "READ ONLY writes a large object", anomalyUntil: 15, mayRefuse: []string{notSupported, readOnly}, beyondNative: true,
			seed: largeObject,
			a1:   turn("SET TRANSACTION READ ONLY", "SELECT count(*) FROM marks"), b1: turn("SELECT lo_get(7001)"),
			a2: turn(writeLargeObject), b2: addMark,
		},
	)
}
