package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheTestScriptInstallsNothingUnasked(t *testing.T) {
	// Only these programs are on the path, and each leaves a record.
	dir := t.TempDir()
	record := filepath.Join(dir, "record")
	for name, body := range map[string]string{"id": "echo 1000", "sudo": `echo "sudo $*" >>` + record, "apt-get": `echo "apt-get $*" >>` + record} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+body+"\n"), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	install := func(args ...string) (said, ran string) {
		command := exec.CommandContext(t.Context(), "../.ci/install", args...)
		command.Env = []string{"PATH=" + dir}
		output, _ := command.CombinedOutput() // it fails when it installs nothing
		calls, _ := os.ReadFile(record)
		return string(output), string(calls)
	}
	if said, ran := install("-ask"); ran != "" || !strings.Contains(said, "sudo apt-get install gcc") || !strings.Contains(said, "Nothing was installed") {
		t.Errorf("with no terminal to ask, it said %q and ran %q", said, ran)
	}
	if said, ran := install(); !strings.Contains(ran, "apt-get install") || !strings.Contains(said, "runs: sudo") {
		t.Errorf("told to install, it said %q and ran %q", said, ran)
	}
}
