// Package builtins says what the server's own functions do besides computing a result.
package builtins

import (
	"regexp"
	"strings"
)

// Effect is what a built-in function does besides computing its result.
type Effect uint8

const (
	// Anything runs SQL, reads tables, or is not known to do neither.
	Anything Effect = iota
	// Harmless touches no table, and may run again after a rollback.
	Harmless
	// ReadsLargeObjects reads the large objects, which count as one table.
	ReadsLargeObjects
	// WritesLargeObjects reads and writes them.
	WritesLargeObjects
	// ReadsDefinitions looks at the system catalogs, past the snapshot.
	ReadsDefinitions
	// TransactionLock takes an advisory lock that ends with the transaction.
	TransactionLock
	// SessionLock takes or releases an advisory lock that outlives it.
	SessionLock
	// SetsConfig is set_config, which may change the search path or the role.
	SetsConfig
	// Unrepeatable touches no table, but a rollback does not undo it.
	Unrepeatable
)

// EffectOf classifies a function of pg_catalog that came with the server.
// volatile says whether any function of that name is VOLATILE.
func EffectOf(name string, volatile bool) Effect {
	if effect, ok := known[name]; ok {
		return effect
	}
	if readsDefinitions.MatchString(name) {
		return ReadsDefinitions
	}
	if !volatile || strings.HasPrefix(name, "pg_stat_get_") {
		return Harmless
	}
	return Anything
}

var readsDefinitions = regexp.MustCompile(`^(pg_get_|pg_identify_|pg_describe_|pg_index.*_has_|pg_partition_|has_|to_reg|reg[a-z]+in$|enum_(first|last|range|in)$)` +
	`|_(description|is_visible|is_updatable)$|^pg_(relation|table|indexes|total_relation)_size$|^(format_type|row_security_active|pg_has_role|pg_relation_file.*)$`)

// known lists the volatile functions that are understood, and the others that
// are not harmless.
var known = byName(map[Effect]string{
	Anything: `query_to_xml query_to_xmlschema query_to_xml_and_xmlschema
		cursor_to_xml cursor_to_xmlschema table_to_xml table_to_xmlschema table_to_xml_and_xmlschema
		schema_to_xml schema_to_xmlschema schema_to_xml_and_xmlschema
		database_to_xml database_to_xmlschema database_to_xml_and_xmlschema
		ts_stat ts_rewrite currtid currtid2
		pg_input_is_valid pg_input_error_info domain_in domain_recv record_in record_recv array_in array_recv
		range_in range_recv multirange_in multirange_recv`,
	Harmless: `random random_normal array_sample array_shuffle gen_random_uuid uuidv4 uuidv7
		clock_timestamp timeofday pg_sleep pg_sleep_for pg_sleep_until bernoulli system
		nextval currval lastval pg_sequence_last_value pg_notify pg_notification_queue_usage
		current_query pg_is_in_recovery pg_jit_available pg_blocking_pids pg_lock_status
		pg_safe_snapshot_blocking_pids pg_prepared_xact pg_stat_clear_snapshot
		pg_database_size pg_tablespace_size
		pg_current_wal_lsn pg_current_wal_insert_lsn pg_current_wal_flush_lsn pg_last_wal_receive_lsn
		pg_last_wal_replay_lsn pg_last_xact_replay_timestamp pg_is_wal_replay_paused
		pg_xact_status txid_status pg_xact_commit_timestamp pg_last_committed_xact
		pg_control_system pg_control_checkpoint pg_control_init pg_control_recovery
		pg_collation_actual_version pg_database_collation_actual_version`,
	ReadsLargeObjects: `lo_open lo_close loread lo_get lo_lseek lo_lseek64 lo_tell lo_tell64`,
	WritesLargeObjects: `lo_creat lo_create lo_from_bytea lo_import lo_put lowrite
		lo_truncate lo_truncate64 lo_unlink`,
	TransactionLock: `pg_advisory_xact_lock pg_advisory_xact_lock_shared
		pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared`,
	SessionLock: `pg_advisory_lock pg_advisory_lock_shared pg_try_advisory_lock pg_try_advisory_lock_shared
		pg_advisory_unlock pg_advisory_unlock_shared pg_advisory_unlock_all`,
	SetsConfig: `set_config`,
	Unrepeatable: `setval setseed pg_cancel_backend pg_terminate_backend pg_reload_conf pg_rotate_logfile
		pg_switch_wal pg_create_restore_point pg_logical_emit_message pg_export_snapshot
		pg_stat_reset pg_stat_reset_shared pg_stat_reset_single_table_counters
		pg_stat_reset_single_function_counters pg_stat_force_next_flush`,
})

func byName(lists map[Effect]string) map[string]Effect {
	effects := map[string]Effect{}
	for effect, list := range lists {
		for _, name := range strings.Fields(list) {
			effects[name] = effect
		}
	}
	return effects
}

// HarmlessExtension reports whether the C functions of an extension are known
// to touch no table. Its trigger functions may still change the row.
func HarmlessExtension(name string) bool {
	switch name {
	case "btree_gin", "btree_gist", "citext", "cube", "earthdistance", "fuzzystrmatch", "hstore",
		"intarray", "isn", "ltree", "pg_trgm", "pgcrypto", "seg", "unaccent", "uuid-ossp", "vector":
		return true
	}
	return false
}

// IsAnchored reports whether a built-in function could tell when the transaction began or which it is,
// or makes something that lasts only as long.
func IsAnchored(name string) bool {
	switch name {
	case "now", "transaction_timestamp", "statement_timestamp", "age", "lo_open",
		"txid_current", "pg_current_xact_id", "txid_current_snapshot", "pg_current_snapshot":
		return true
	}
	return false
}
