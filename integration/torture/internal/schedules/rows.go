package schedules

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/integration/torture/internal/generate"
)

// tables holds the schema in use.
type tables struct {
	// admin fires no triggers, so that it can put the rows back.
	admin *pgx.Conn
}

// install replaces the schema. Its helpers are functions so that the server keeps their plans.
func (t *tables) install(ctx context.Context, s *generate.Schema) error {
	var reset strings.Builder
	var selects []string
	for _, table := range s.Stored {
		fmt.Fprintf(&reset, "DELETE FROM %s;\n", table)
		selects = append(selects, fmt.Sprintf("SELECT r.tableoid::regclass::text || r::text FROM %s r", table))
	}
	for i, seed := range s.Seeds {
		fmt.Fprintf(&reset, "IF seed = %d THEN %s; END IF;\n", i, seed)
	}
	script := fmt.Sprintf(`DROP SCHEMA IF EXISTS %s CASCADE; CREATE SCHEMA %[1]s; %s;
		CREATE FUNCTION reset_rows(seed int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN %s END $$;
		CREATE FUNCTION all_rows() RETURNS text LANGUAGE plpgsql AS $$ BEGIN
			RETURN (SELECT coalesce(string_agg(line, ' ' ORDER BY line COLLATE "C"), '') FROM (%s) AS lines (line));
		END $$`, generate.Namespace, strings.Join(s.DDL, ";\n"), &reset, strings.Join(selects, " UNION ALL "))
	if _, err := t.admin.Exec(ctx, script); err != nil {
		return fmt.Errorf("%w\n%s", err, script)
	}
	return nil
}

func (t *tables) reset(ctx context.Context, seed int) error {
	_, err := t.admin.Exec(ctx, "SELECT reset_rows($1)", seed)
	return err
}

func (t *tables) state(ctx context.Context) (state string, err error) {
	err = t.admin.QueryRow(ctx, "SELECT all_rows()").Scan(&state)
	return state, err
}
