// Mutate removes each safety rule in turn, and checks that a test then fails. Run
// it from the repository's root. It changes no file: the compiler gets an overlay.
//
//	go run ./integration/mutate [pattern]
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

func main() {
	log.SetFlags(0)
	chosen, err := regexp.Compile(strings.Join(os.Args[1:], "|"))
	if err != nil {
		log.Fatal("mutate: ", err)
	}
	var survivors int
	for _, m := range mutations {
		if !chosen.MatchString(m.rule) {
			continue
		}
		failed, err := m.try()
		if err != nil {
			log.Fatalf("mutate: %s: %v", m.rule, err)
		}
		if failed == "" {
			failed = "NO TEST FAILED"
			survivors++
		}
		fmt.Printf("%-60s %s\n", m.rule, failed)
	}
	if survivors > 0 {
		log.Fatalf("mutate: %d rules have no test", survivors)
	}
}

// mutation takes one rule out of a file.
type mutation struct {
	rule           string
	file, from, to string
	// tests is a package and a pattern for -run, or the torture test and its flags.
	tests [2]string
}

func (m mutation) apply(root string) ([]byte, error) {
	source, err := os.ReadFile(filepath.Join(root, m.file))
	if n := bytes.Count(source, []byte(m.from)); err == nil && n != 1 {
		err = fmt.Errorf("%s holds %q %d times", m.file, m.from, n)
	}
	return bytes.Replace(source, []byte(m.from), []byte(m.to), 1), err
}

var failedTest = regexp.MustCompile(`--- FAIL: (\S+)`)

// try returns the name of a test that fails without the rule, or "".
func (m mutation) try() (string, error) {
	mutated, err := m.apply(".")
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp("", "mutate")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(dir)
	source, overlay := filepath.Join(dir, "mutated.go"), filepath.Join(dir, "overlay.json")
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{m.file: source}})
	if err = errors.Join(err, os.WriteFile(source, mutated, 0o600), os.WriteFile(overlay, replacements, 0o600)); err != nil {
		return "", err
	}
	if m.tests[0] == torturePackage {
		return tryTorture(overlay, m.tests[1])
	}
	output, err := exec.Command("go", "test", "-overlay", overlay, "-vet=off", "-failfast", "-timeout=2m", m.tests[0], "-run", m.tests[1]).CombinedOutput()
	if failures := failedTest.FindAllSubmatch(output, -1); failures != nil {
		return string(failures[len(failures)-1][1]), nil
	}
	if err != nil {
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return "", nil
}

var foundAnomaly = regexp.MustCompile(`(?m)^(histories|schedules): (\d+) .*[1-9]\d* anomalies$`)

// tryTorture says what the torture test found, if anything.
func tryTorture(overlay, flags string) (string, error) {
	output, err := exec.Command("go", append([]string{"run", "-overlay", overlay, torturePackage}, strings.Fields(flags)...)...).CombinedOutput()
	if found := foundAnomaly.FindSubmatch(output); found != nil {
		return fmt.Sprintf("torture, %s: an anomaly within %s", found[1], found[2]), nil
	}
	if bytes.Contains(output, []byte("unexpected error")) {
		return "torture: an error that the SQL does not explain", nil
	}
	if err != nil {
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return "", nil
}
