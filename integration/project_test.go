package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/unskew/unskew/"

func goTool(t *testing.T, args ...string) string {
	t.Helper()
	command := exec.Command("go", args...)
	command.Dir = ".."
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("go %s: %v\n%s", strings.Join(args, " "), err, output)
	}
	return string(output)
}

// A package may import only those on earlier lines, and its own subpackages.
var layers = [][]string{
	{"conflict", "internal/stmt", "internal/attempt", "internal/control", "internal/pgerr"},
	{"internal/pgvalue"},
	{"internal/catalog", "internal/wire", "internal/queue", "internal/telemetry", "retry"},
	{"internal/rowlock", "internal/keylock"},
	{"analyzer", "internal/footprint", "internal/schema", "internal/backend"},
	{"internal/guard", "internal/txn"},
	{"internal/presence", "internal/replay"},
	{"internal/mode", "internal/planning", "internal/explain"},
	{"internal/contention", "internal/stale"},
	{"internal/engine"},
	{"internal/session"},
	{"driver"},
	{"metrics"},
}

func layerOf(pkg string) (root string, layer int) {
	for i, roots := range layers {
		for _, root := range roots {
			if strings.HasPrefix(pkg+"/", module+root+"/") {
				return root, i
			}
		}
	}
	return "", len(layers)
}

func TestImportsRunOneWay(t *testing.T) {
	for line := range strings.Lines(goTool(t, "list", "-f", "{{.ImportPath}} {{join .Imports \" \"}}", "./...")) {
		pkg, imports := strings.Fields(line)[0], strings.Fields(line)[1:]
		root, layer := layerOf(pkg)
		for _, imported := range imports {
			importedRoot, importedLayer := layerOf(imported)
			switch {
			case root != "" && strings.HasPrefix(imported, module) && importedRoot != root && importedLayer >= layer,
				strings.Contains(pkg, "/mode/") && strings.Contains(imported, "/mode/"),
				root == "internal/txn" && slices.Contains([]string{"os", "net", "sync", "context"}, imported),
				strings.Contains(imported, "pg_query_go") && root != "analyzer",
				root == "conflict" && (strings.Contains(imported, ".") || slices.Contains([]string{"os", "net", "time"}, imported)),
				strings.Contains(pkg, "integration/torture") && (importedRoot == "analyzer" || importedRoot == "conflict"):
				t.Errorf("%s imports %s", pkg, imported)
			}
		}
	}
}

// The README's snippets are compiled in order, as the body of one function.
func TestTheReadmesCodeCompiles(t *testing.T) {
	readme, err := os.ReadFile("../README.md")
	if err != nil {
		t.Fatal(err)
	}
	importLines := regexp.MustCompile(`(?s)^import \(.*?\)\n`)
	var imports, body string
	for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(string(readme), -1) {
		imports += importLines.FindString(block[1])
		body += importLines.ReplaceAllString(block[1], "")
	}
	if !strings.Contains(body, `sql.Open("unskew"`) {
		t.Fatalf("the README's code was not found:\n%s", body)
	}
	source := filepath.Join(t.TempDir(), "readme.go")
	if err := os.WriteFile(source, fmt.Appendf(nil, `package readme
		import ("database/sql"; "github.com/jackc/pgx/v5/pgxpool")
		%s
		func _(dsn string, config *pgxpool.Config) (any, error) {
		%s
		return db, err }`, imports, body), 0o600); err != nil {
		t.Fatal(err)
	}
	goTool(t, "build", source)
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	for _, page := range append(pages, "../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, link := range regexp.MustCompile(`\]\(([\w./-]+)(#[\w-]+)?\)`).FindAllSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), string(link[1]))); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
