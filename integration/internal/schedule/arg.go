package schedule

import (
	"encoding/json"
	"fmt"
	"strconv"
	"time"
)

// GoType is the type in which an argument is handed to the driver.
type GoType uint8

const (
	String GoType = iota
	Nil
	Int
	Float
	Bool
	Time
	Ints // written as a JSON array
)

// Arg is an argument that keeps its Go type through JSON. It stays a string if its
// text does not parse As.
type Arg struct {
	Text string
	As   GoType
}

// IntArg returns an integer argument.
func IntArg(n int64) Arg { return Arg{strconv.FormatInt(n, 10), Int} }

// NewArg takes nil, an int, a float64, a string, an []int64 or an Arg.
func NewArg(value any) (Arg, error) {
	switch v := value.(type) {
	case nil:
		return Arg{As: Nil}, nil
	case int:
		return IntArg(int64(v)), nil
	case float64:
		return Arg{strconv.FormatFloat(v, 'g', -1, 64), Float}, nil
	case string:
		return Arg{v, String}, nil
	case []int64:
		text, err := json.Marshal(v)
		return Arg{string(text), Ints}, err
	case Arg:
		return v, nil
	}
	return Arg{}, fmt.Errorf("cannot send %#v as an argument", value)
}

func (a Arg) String() string { return fmt.Sprintf("%#v", a.value()) }

func (a Arg) value() (value any) {
	var err error
	switch a.As {
	case Nil:
		return nil
	case Int:
		value, err = strconv.ParseInt(a.Text, 10, 64)
	case Float:
		value, err = strconv.ParseFloat(a.Text, 64)
	case Bool:
		value, err = strconv.ParseBool(a.Text)
	case Time:
		value, err = time.Parse(time.RFC3339, a.Text)
	case Ints:
		var ints []int64
		err = json.Unmarshal([]byte(a.Text), &ints)
		value = ints
	}
	if value == nil || err != nil {
		return a.Text
	}
	return value
}
