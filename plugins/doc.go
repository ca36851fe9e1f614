// Package plugins has a folder for each stock strategy, arbiter and validator.
// Each is linked into hypha, and also builds by itself with `hypha plugin build`.
package plugins
