//go:build !cgo || unskew_noparser

package analyzer

import "errors"

func parseError(string) error {
	return errors.New("this build has no SQL parser, which needs CGO_ENABLED=1 and no unskew_noparser tag")
}
