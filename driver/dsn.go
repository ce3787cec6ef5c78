package driver

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/stmt"
)

// parameters turns each DSN parameter into its Option.
var parameters = map[string]func(string) (Option, error){
	"unskew_mode":                  func(value string) (Option, error) { return WithMode(Mode(strings.ToLower(value))), nil },
	"unskew_snapshot":              parameter(parseSnapshot, WithFixedSnapshot),
	"unskew_for_update_only":       parameter(parseSwitch, WithForUpdateOnly),
	"unskew_queue":                 parameter(parseSwitch, WithQueue),
	"unskew_call_sites":            parameter(parseSwitch, WithCallSites),
	"unskew_explain_values":        parameter(parseSwitch, WithExplainValues),
	"unskew_replay":                parameter(parseSwitch, WithReplay),
	"unskew_run_twice":             parameter(parseSwitch, WithRunTwice),
	"unskew_replay_limit":          parameter(parseSize, WithReplayLimit),
	"unskew_memory_limit":          parameter(parseSize, WithMemoryLimit),
	"unskew_schema_check_interval": parameter(parseDuration, WithSchemaCheckInterval),
}

func parameter[T any](parse func(string) (T, error), option func(T) Option) func(string) (Option, error) {
	return func(text string) (Option, error) {
		value, err := parse(text)
		return option(value), err
	}
}

func parseSnapshot(text string) (fixed bool, err error) {
	if fixed = strings.EqualFold(text, "fixed"); !fixed && !strings.EqualFold(text, "moving") {
		err = fmt.Errorf("%q is neither moving nor fixed", text)
	}
	return fixed, err
}

// isOurs also claims near misses, such as unskew-mode, which the server might
// otherwise accept in silence.
func isOurs(name string) bool { return strings.HasPrefix(strings.ToLower(name), "unskew") }

// takeSettings removes unskew's settings from what would go to the server, and
// returns them. As in PostgreSQL, a parameter overrides the same in options.
func takeSettings(params map[string]string) map[string]string {
	settings := map[string]string{}
	if rest := takeFromOptions(params["options"], settings); len(settings) > 0 {
		params["options"] = rest
	}
	for name, value := range params {
		if isOurs(name) {
			settings[name] = value
			delete(params, name)
		}
	}
	return settings
}

var (
	// The server splits options at spaces, and a backslash escapes any character.
	optionWord   = regexp.MustCompile(`(?s)(?:\\.?|[^\s\v\\])+`)
	optionEscape = regexp.MustCompile(`(?s)\\(.?)`)
	// A setting follows -c, which other switches may precede, or two dashes.
	optionSetting = regexp.MustCompile(`(?s)^(?:(-[bEeFjlnOPsT]*)[c-])?((?i:unskew)[._-][^=]*)=?(.*)$`)
	optionSwitch  = regexp.MustCompile(`^(-[bEeFjlnOPsT]*)c$`)
)

// takeFromOptions moves unskew's settings to settings, and returns the other options.
func takeFromOptions(options string, settings map[string]string) string {
	var kept []string
	for _, word := range optionWord.FindAllString(options, -1) {
		match := optionSetting.FindStringSubmatch(optionEscape.ReplaceAllString(word, "$1"))
		if match == nil {
			kept = append(kept, word)
			continue
		}
		switches := match[1]
		if last := len(kept) - 1; switches == "" && last >= 0 {
			if before := optionSwitch.FindStringSubmatch(kept[last]); before != nil {
				kept, switches = kept[:last], before[1]
			}
		}
		if len(switches) > 1 {
			kept = append(kept, switches)
		}
		settings[strings.NewReplacer(".", "_", "-", "_").Replace(strings.ToLower(match[2]))] = match[3]
	}
	return strings.Join(kept, " ")
}

// configure applies a DSN's parameters, then the options.
func configure(params map[string]string, options []Option) (engine.Config, error) {
	config := engine.DefaultConfig()
	for _, name := range slices.Sorted(maps.Keys(params)) {
		toOption := parameters[name]
		if toOption == nil {
			return config, fmt.Errorf("unskew: there is no setting %q; the settings are: %s",
				name, strings.Join(slices.Sorted(maps.Keys(parameters)), ", "))
		}
		option, err := toOption(params[name])
		if err == nil {
			err = option.apply(&config)
		}
		if err != nil {
			return config, fmt.Errorf("unskew: %s: %w", name, err)
		}
	}
	for _, option := range options {
		if option.apply == nil {
			return config, errors.New("unskew: an Option is empty; make it with one of the With functions")
		}
		if err := option.apply(&config); err != nil {
			return config, fmt.Errorf("unskew: %w", err)
		}
	}
	err := config.FitBuild()
	return config, err
}

func parseSwitch(text string) (bool, error) {
	if state := stmt.ParseSwitch(text); state != stmt.Unsaid {
		return state == stmt.On, nil
	}
	return false, fmt.Errorf("%q is neither on nor off", text)
}

var quantity = regexp.MustCompile(`^\s*([+-]?(?:0x[0-9a-f]+|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?))\s*([a-z]*)\s*$`)

// parseQuantity reads a number and one of the units, and rounds their product.
func parseQuantity(text string, units map[string]float64) (_ int64, ok bool) {
	match := quantity.FindStringSubmatch(strings.ToLower(text))
	if match == nil {
		return 0, false
	}
	n, err := strconv.ParseFloat(match[1], 64)
	if whole, notWhole := strconv.ParseInt(match[1], 0, 64); notWhole == nil {
		n, err = float64(whole), nil // hexadecimal and octal too
	}
	unit, known := units[match[2]]
	n = math.RoundToEven(n * unit)
	return int64(n), err == nil && known && math.Abs(n) < math.MaxInt64
}

func parseSize(text string) (int, error) {
	n, ok := parseQuantity(text, map[string]float64{"": 1, "b": 1, "kb": 1 << 10, "mb": 1 << 20, "gb": 1 << 30, "tb": 1 << 40})
	if !ok || n < 0 || n > math.MaxInt {
		return 0, fmt.Errorf("%q is not a size such as 4096, 512kB or 64MB", text)
	}
	return int(n), nil
}

// parseDuration takes Go's spellings and PostgreSQL's.
func parseDuration(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(text); err == nil {
		return d, nil
	}
	n, ok := parseQuantity(text, map[string]float64{"": 1e6, "us": 1e3, "ms": 1e6, "s": 1e9, "min": 60e9, "h": 3600e9, "d": 86400e9})
	if !ok {
		return 0, fmt.Errorf("%q is not a time such as 500ms, 2s or 1min", text)
	}
	return time.Duration(n), nil
}
