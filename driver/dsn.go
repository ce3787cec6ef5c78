package driver

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/unskew/unskew/internal/engine"
)

// parameters turns each DSN parameter into its Option.
var parameters = map[string]func(string) (Option, error){
	"unskew_mode":                  func(value string) (Option, error) { return WithMode(Mode(value)), nil },
	"unskew_for_update_only":       parameter(parseSwitch, WithForUpdateOnly),
	"unskew_queue":                 parameter(parseSwitch, WithQueue),
	"unskew_call_sites":            parameter(parseSwitch, WithCallSites),
	"unskew_explain_values":        parameter(parseSwitch, WithExplainValues),
	"unskew_replay":                parameter(parseSwitch, WithReplay),
	"unskew_run_twice":             parameter(parseSwitch, WithRunTwice),
	"unskew_replay_limit":          parameter(parseSize, WithReplayLimit),
	"unskew_memory_limit":          parameter(parseSize, WithMemoryLimit),
	"unskew_schema_check_interval": parameter(time.ParseDuration, WithSchemaCheckInterval),
}

func parameter[T any](parse func(string) (T, error), option func(T) Option) func(string) (Option, error) {
	return func(text string) (Option, error) {
		value, err := parse(text)
		return option(value), err
	}
}

// isOurs also claims near misses, such as unskew-mode, which the server might
// otherwise accept in silence.
func isOurs(name string) bool { return strings.HasPrefix(strings.ToLower(name), "unskew") }

// configure applies a DSN's parameters, then the options.
func configure(params map[string]string, options []Option) (engine.Config, error) {
	config := engine.DefaultConfig()
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if !isOurs(name) {
			continue
		}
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
	return config, nil
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "on", "true", "1":
		return true, nil
	case "off", "false", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither on nor off", text)
}

func parseSize(text string) (int, error) {
	digits, unit := strings.ToUpper(text), 1
	for i, suffix := range []string{"KB", "MB", "GB"} {
		if number, ok := strings.CutSuffix(digits, suffix); ok {
			digits, unit = number, 1<<(10*(i+1))
			break
		}
	}
	n, err := strconv.Atoi(digits)
	if err != nil || n < 0 || n > math.MaxInt/unit {
		return 0, fmt.Errorf("%q is not a size such as 4096, 512kB or 64MB", text)
	}
	return n * unit, nil
}
