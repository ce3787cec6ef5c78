package release

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	module = "github.com/unskew/unskew"
	root   = "../.."
)

func goTool(t *testing.T, dir string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	command := exec.Command("go", args...)
	command.Dir, command.Env, command.Stderr = dir, append(os.Environ(), "GOWORK=off"), &stderr
	output, err := command.Output()
	if err != nil {
		t.Fatalf("go %s: %v\n%s", strings.Join(args, " "), err, &stderr)
	}
	return string(output)
}

// Tidying follows the tests of imported packages too, and whatever those import.
func TestAUserGainsNoModuleThatOnlyTestsNeed(t *testing.T) {
	clone, err := filepath.Abs(root)
	must(t, err)
	sums, err := os.ReadFile(filepath.Join(root, "go.sum"))
	must(t, err)
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "user.go"), []byte(`package user
		import (_ "`+module+`/driver"; _ "`+module+`/retry"; _ "`+module+`/metrics")`), 0o600))
	goTool(t, dir, "mod", "init", "example.com/user")
	// Known sums spare a visit to the checksum database. Tidying drops those that are not needed.
	must(t, os.WriteFile(filepath.Join(dir, "go.sum"), sums, 0o600))
	goTool(t, dir, "mod", "edit", "-replace", module+"="+clone)
	goTool(t, dir, "mod", "tidy")

	sums, err = os.ReadFile(filepath.Join(dir, "go.sum"))
	must(t, err)
	if !bytes.Contains(sums, []byte("github.com/jackc/pgx/v5 ")) {
		t.Fatalf("go.sum lacks even pgx:\n%s", sums)
	}
	for _, unwanted := range []string{"github.com/fergusstrange/embedded-postgres", "github.com/lib/pq", "github.com/xi2/xz"} {
		if bytes.Contains(sums, []byte(unwanted+" ")) {
			t.Errorf("the user's go.sum has %s", unwanted)
		}
	}
}

func TestTheRootModuleImportsOnlyModulesThatTheProductDoes(t *testing.T) {
	modules := func(args ...string) []string {
		list := strings.Fields(goTool(t, root, append([]string{"list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}"}, args...)...))
		return slices.Compact(slices.Sorted(slices.Values(list)))
	}
	product := modules("./driver", "./analyzer", "./conflict", "./retry", "./metrics")
	for _, path := range modules("-test", "./...") {
		if !slices.Contains(product, path) {
			t.Errorf("only tests or examples need %s: move them to a module of their own", path)
		}
	}
}

func TestInternalHoldsOnlyTheProduct(t *testing.T) {
	product := strings.Fields(goTool(t, root, "list", "-deps", "./driver", "./analyzer", "./conflict", "./retry", "./metrics"))
	for pkg := range strings.FieldsSeq(goTool(t, root, "list", "./internal/...")) {
		if !slices.Contains(product, pkg) {
			t.Errorf("no public package needs %s", pkg)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
