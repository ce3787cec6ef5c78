//go:build cgo && !unskew_noparser

package stmt

// HasParser reports whether this build has PostgreSQL's parser, which needs cgo.
const HasParser = true
