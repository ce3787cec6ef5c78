package monitoring

import (
	"context"
	"image/png"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/metrics"
)

func TestThePageDrawsEveryPartAndKeepsHostileTextAsText(t *testing.T) {
	t.Parallel()
	chromium := program(t, "chromium", "chromium", "chromium-browser", "google-chrome")
	db := open(t, newDatabase(t), driver.WithQueue(false))
	page := metrics.NewHandler(db)
	const prefix = "/admin/unskew"
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != prefix {
			t.Errorf("the page asked for %s", r.URL)
		}
		http.StripPrefix(prefix, page).ServeHTTP(w, r)
	}))
	defer server.Close()
	for range 2 { // the charts need samples, which are a second apart
		skew(t, db)
		page.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/?view=data", nil))
		time.Sleep(time.Second)
	}

	dom := render(t, chromium, server.URL+prefix)
	asText := strings.NewReplacer("<", "&lt;", ">", "&gt;").Replace
	for id, parts := range map[string][]string{
		"mode":         {"process mode"},
		"status":       {"Updated"},
		"tiles":        {"Commits per second"},
		"rates":        {`class="curve blue"`},
		"causes":       {`class="curve red"`, "dangerous structure"},
		"times":        {"mean latency"},
		"structures":   {`class="node red"`, "pivot", asText(hostileName), asText(hostileTable), asText(countOnCall), asText(toggle)},
		"hottest":      {`<td class="number">2</td>`, asText(hostileName), asText(countOnCall)},
		"widest":       {asText("<iframe src=x>"), "dynamic SQL"},
		"transactions": {asText(hostileName)},
	} {
		_, section, _ := strings.Cut(dom, ` id="`+id+`"`)
		section, _, _ = strings.Cut(section, ` id="`)
		section, _, _ = strings.Cut(section, "</main>")
		for _, part := range parts {
			if !strings.Contains(section, part) || strings.Contains(section, "NaN") {
				t.Errorf("#%s lacks %s, or has a NaN:\n%s", id, part, section)
			}
		}
	}
	// Older browsers leave angle brackets as they are inside attribute values.
	markup := regexp.MustCompile(`aria-label="[^"]*"`).ReplaceAllString(dom, "")
	for tag, want := range map[string]int{"<title>unskew</title>": 1, "<script": 1, "<img": 0, "<iframe": 0, "<svg onload": 0} {
		if got := strings.Count(markup, tag); got != want {
			t.Errorf("the document has %s %d times, want %d", tag, got, want)
		}
	}
}

// render returns the document once its script has run. It fails the test if the
// page writes to the console, as a breach of its policy does, or gives no picture.
func render(t *testing.T, chromium, url string) string {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	dir := t.TempDir()
	picture := filepath.Join(dir, "page.png")
	command := exec.CommandContext(ctx, chromium, "--headless", "--user-data-dir="+dir,
		"--no-sandbox", // it cannot start as root, or in most containers
		"--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--disable-extensions",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--enable-logging=stderr", "--virtual-time-budget=1500", "--window-size=1400,1000",
		"--screenshot="+picture, "--dump-dom", url)
	var log strings.Builder
	command.Stderr, command.WaitDelay = &log, 10*time.Second
	dom, err := command.Output()
	if err != nil {
		t.Fatalf("chromium: %v\n%s", err, &log)
	}
	for line := range strings.Lines(log.String()) {
		if strings.Contains(line, ":CONSOLE") && strings.Contains(line, url) {
			t.Error(line)
		}
	}
	file, err := os.Open(picture)
	must(t, err)
	defer file.Close()
	_, err = png.Decode(file)
	must(t, err)
	return string(dom)
}
