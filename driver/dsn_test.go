package driver_test

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/driver"
)

func TestBadSettingsNameTheirCause(t *testing.T) {
	for dsn, want := range map[string]string{
		"unskew_mod=process":                   "unskew_mode, unskew_",
		"postgres:///db?UNSKEW_MODE=process":   "the settings are",
		"unskew_mode=fast":                     `no mode "fast"`,
		"unskew_replay=maybe":                  "neither on nor off",
		"unskew_memory_limit=lots":             "not a size",
		"unskew_memory_limit=99999999999999GB": "not a size",
		"unskew_replay_limit=0":                "must be positive",
		"unskew_schema_check_interval=-1s":     "must be positive",
		"unskew_schema_check_interval=soon":    "unskew_schema_check_interval",
		"port=none":                            "invalid port",
	} {
		if _, err := sql.Open("unskew", dsn); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", dsn, err, want)
		}
	}
	for _, option := range []driver.Option{{}, driver.WithLogger(nil), driver.WithMemoryLimit(-1)} {
		if _, err := driver.NewConnector("", option); err == nil {
			t.Error("a bad option was accepted")
		}
	}
	if _, err := driver.NewConnectorFromConfig(&pgx.ConnConfig{}); err == nil {
		t.Error("a configuration that pgx did not make was accepted")
	}
}

func TestKeyValueDSNAndOptionsWork(t *testing.T) {
	f := newFixture(t, doctorsSchema)
	config, err := pgx.ParseConfig(f.dsn)
	f.must(err)
	connector, err := driver.NewConnector(fmt.Sprintf(
		"host='%s' port=%d user='%s' password='%s' dbname='%s' unskew_mode=process unskew_memory_limit=8MB application_name=kept",
		config.Host, config.Port, config.User, config.Password, config.Database), driver.WithReplay(false))
	f.must(err)
	db := sql.OpenDB(connector)
	defer db.Close()
	f.wantValue(db, "SHOW application_name", "kept")
	a, b := f.begin(db), f.begin(db)
	f.skew(a, b)
	f.must(a.Commit())
	f.wantCode(b.Commit(), "40001")
}
