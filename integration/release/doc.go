// Package release tests what programs that use unskew rely on from one version to
// the next: the names and codes that were released, and the modules that come with it.
package release
