package fleet

import (
	"flag"
	"os"
	"testing"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/pgtest"
)

var full = flag.Bool("full", false, "run every case in every mode, and each workload by itself")

func TestMain(m *testing.M) {
	remote.ServeIfChild()
	os.Exit(pgtest.Run(m))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
